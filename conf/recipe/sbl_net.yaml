# @package _global_
# For sbl_net: random uplink slots on many panels and pilot patterns. system and scenario do not apply to them.
trainer:
  max_epochs: 7

training:
  link_share: 1
  snr_db: [-14, 38]
  groups: 3
  group_size: 32
  steps_per_epoch: 200
  learning_rate: 0.01
  network_learning_rate: 0.01
  validation_snr_db: [-5, 10, 25]
  validation_trials: 128
