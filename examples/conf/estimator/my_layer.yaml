defaults:
  - dlomp_unfolded
  - _self_

layer: examples.my_layer.ShrunkDistance
