# The default of experiment=link: sbl_net on a compact array. On a large one, or if you change one of its keys or give
# one of its checkpoints, dlomp_coherent_unfolded.
defaults:
  - dlomp_coherent_unfolded
  - _self_
