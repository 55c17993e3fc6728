# @package _global_
# Time and tensor calls on a panel of which half is observed. It needs sionna-no-rt.
defaults:
  - speed_partly_visible
  - override /scenario: umi
  - override /system: panel
  - override /front_end: random_selection
  - _self_

title: 16 × 32 panel, UMi with line of sight, 10 dB
trials: 16
front_end:
  num_measurements: 256
system:
  rows: 16
  columns: 32
  num_subcarriers: 16
  carrier_frequency: 7.0e+9
  bandwidth: 10.0e+6
  distance_range: [10, 100]
