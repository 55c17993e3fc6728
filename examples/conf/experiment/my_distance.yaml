# @package _global_
defaults:
  - my_snr
  - _self_

title: Line of sight, 10 dB
snr_db: [10]
sweep:
  key: distance
  values: [3, 6, 12, 25, 50, 100, 150]
