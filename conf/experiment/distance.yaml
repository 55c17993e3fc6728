# @package _global_
# NMSE against the user's distance, from the near field to beyond the Rayleigh distance of 86 m.
title: Line of sight, 128 antennas, 10 dB
baselines:   # OMP does badly on the two subarrays that DL-OMP needs, so it gets as many antennas at random.
  - {estimator: psomp, front_end: random_selection}
  - {estimator: omp_farfield, front_end: random_selection}
  - genie_ls
snr_db: [10]
system:
  num_antennas: 128
  distance_range: [2.5, 160]   # What the estimators search. It should hold every swept value.
front_end:
  num_measurements: 64
sweep:
  key: distance
  values: [2.5, 5, 10, 20, 40, 80, 160]
