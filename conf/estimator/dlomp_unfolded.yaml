defaults:
  - dlomp
  - _self_

mode: unfolded
