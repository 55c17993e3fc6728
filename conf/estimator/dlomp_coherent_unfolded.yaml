defaults:
  - dlomp_coherent
  - _self_

mode: unfolded
