# @package _global_
# The set-up of my_paper, and its first figure. The other studies change what they sweep.
defaults:
  - override /estimator: my_layer

title: Line of sight, 128 antennas
baselines:   # DL-OMP needs two subarrays. The others do better with as many rows of random phases.
  - dlomp_unfolded
  - {estimator: psomp, front_end: hybrid}
  - {estimator: psigw, front_end: hybrid}
  - {estimator: hf_omp, front_end: hybrid}
  - {estimator: music, front_end: hybrid}
system:
  num_antennas: 128
  num_subcarriers: 16
  distance_range: [2.5, 160]
scenario:
  distance_range: [3, 30]
front_end:
  num_measurements: 64
snr_db: [-10, -5, 0, 5, 10, 15, 20]
trials: 100
plot_style: column
