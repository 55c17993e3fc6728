# @package _global_
# Angle and distance errors against SNR.
title: Line of sight, P = 50, 5 to 20 m
baselines: [dlomp_literal, pomp_uniform, pomp_nonuniform]
snr_db: [-10, -5, 0, 5, 10, 20, 30]
system:
  distance_range: [5, 20]
front_end:
  num_measurements: 50
plots: [angle_median_deg, distance_median_m]
