defaults:
  - los
  - _self_

num_paths: 3
