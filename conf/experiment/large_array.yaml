# @package _global_
# Ten times Table II's array.
defaults:
  - override /estimator: dlomp_coherent

title: 2,560 antennas at 100 GHz, 2 paths
baselines: [dlomp, genie_ls]
num_paths: auto
snr_db: [10]
trials: 100
scenario:
  num_paths: 2
system:
  num_antennas: 2560
  carrier_frequency: 100.0e+9
  num_subcarriers: 16
  distance_range: [20, 300]
front_end:
  num_measurements: 1280
