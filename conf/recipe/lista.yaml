# @package _global_
defaults:
  - /recipe/small_network@_global_
  - _self_

trainer:
  max_epochs: 2

training:
  steps_per_epoch: 80
  group_size: 2
