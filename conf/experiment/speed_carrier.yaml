# @package _global_
# Time and tensor calls on a full carrier. It needs sionna-no-rt.
defaults:
  - speed_partly_visible
  - override /scenario: umi
  - override /front_end: full
  - _self_

title: 3,300 subcarriers on 64 antennas, UMi with line of sight, 10 dB
trials: 2
system:
  num_antennas: 64
  num_subcarriers: 3300
  carrier_frequency: 3.5e+9
  bandwidth: 99.0e+6
  distance_range: [10, 100]
