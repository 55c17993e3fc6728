# A user with a line of antennas, and two mirror images of it, with the exact geometry for each pair of antennas.
defaults:
  - multipath
  - _self_

exact_geometry: true
user_antennas: 32
