# Wei and Dai's hybrid field: some paths are spherical waves, and the others plane waves.
defaults:
  - los
  - _self_

num_paths: 6
near_share: 0.5           # Of the paths, rounded to a whole number of them.
