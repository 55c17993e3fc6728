# @package _global_
# For train.py: a fifth of the default run, for ablations.
trainer:
  max_epochs: 1

training:
  steps_per_epoch: 80
  learning_rate: 0.03
  network_learning_rate: 0.003
  validation_trials: 32
