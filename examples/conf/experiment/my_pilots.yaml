# @package _global_
defaults:
  - my_snr
  - _self_

title: Line of sight, 10 dB
snr_db: [10]
sweep:
  key: front_end.num_measurements
  values: [32, 48, 64, 96, 128]
