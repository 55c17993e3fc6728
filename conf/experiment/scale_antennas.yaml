# @package _global_
# Time and memory against the number of antennas. The distances grow with the aperture, from Table II's at N = 256.
defaults:
  - scale_paths
  - _self_

title: 2 paths, 16 subcarriers, P = N / 2, 10 dB
trials: 32
scenario:
  num_paths: 2
system:
  num_antennas: 256
  num_subcarriers: 16
  distance_range:
    - ${nf.scaled:${system.num_antennas},5,256}
    - ${nf.scaled:${system.num_antennas},70,256}
front_end:
  num_measurements: ${nf.scaled:${system.num_antennas},1,2}
sweep:
  key: system.num_antennas
  values: [64, 256, 1024, 4096]
