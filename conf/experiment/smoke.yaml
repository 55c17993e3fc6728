# @package _global_
# For train.py: a few steps, to see that everything runs.
trainer:
  max_epochs: 3

training:
  groups: 2
  group_size: 8
  steps_per_epoch: 6
  validation_snr_db: [-15, 10]
  validation_cases: [[16, 3]]
  validation_trials: 32
