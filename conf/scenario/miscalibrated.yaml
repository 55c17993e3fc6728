defaults:
  - los
  - _self_

num_paths: 2
gain_error: 0.1
phase_error: 0.3
