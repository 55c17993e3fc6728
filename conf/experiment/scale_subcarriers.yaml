# @package _global_
# Time and memory against the number of subcarriers.
defaults:
  - scale_paths
  - _self_

title: 2 paths, 10 dB
scenario:
  num_paths: 2
sweep:
  key: system.num_subcarriers
  values: [1, 16, 128, 1024]
