defaults:
  - default
  - _self_

num_subcarriers: 1
