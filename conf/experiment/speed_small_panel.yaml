# @package _global_
# Time and tensor calls in a rich channel. It needs sionna-no-rt.
defaults:
  - speed_partly_visible
  - override /scenario: umi
  - override /system: panel
  - override /front_end: full
  - _self_

title: 4 × 8 dual-polarised panel, UMi without line of sight, 10 dB
scenario:
  los: false
system:
  rows: 4
  columns: 8
  polarisations: 2
  num_subcarriers: 32
  carrier_frequency: 7.0e+9
  bandwidth: 10.0e+6
  distance_range: [10, 100]
