# @package _global_
# For lista, ldamp and oamp_net: ideal paths on the run's system, and clustered channels on many set-ups.
trainer:
  max_epochs: 3

training:
  snr_db: [-10, 30]
  num_subcarriers: [1, 16, 16, 32, 64]
  independent_gains_share: 0
  clustered_share: 0.7
  groups: 2
  group_size: 3
  steps_per_epoch: 200
  learning_rate: 0.03
  network_learning_rate: 0.01
  validation_snr_db: [0, 20]
  validation_cases: [[16, 3]]
  validation_trials: 16
