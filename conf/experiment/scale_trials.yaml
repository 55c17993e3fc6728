# @package _global_
# Time and memory against the number of trials.
defaults:
  - scale_paths
  - _self_

sweep:
  key: trials
  values: [128, 512, 2048]
