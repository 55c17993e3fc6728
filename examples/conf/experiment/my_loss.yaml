# @package _global_
defaults:
  - smoke
  - _self_

training:
  loss:
    _target_: examples.my_loss.BeamformingLoss
    least_gain: 0.01
