# @package _global_
# Errors against the carrier frequency, at half-wavelength spacing.
title: Line of sight, 10 to 20 m, 6 dB
baselines: [dlomp_literal, pomp_uniform, pomp_nonuniform]
snr_db: [6]
system:
  distance_range: [10, 20]
sweep:
  key: system.carrier_frequency
  values: [10.0e+9, 20.0e+9, 30.0e+9, 40.0e+9, 50.0e+9, 60.0e+9]
plots: [nmse_db, angle_median_deg, distance_median_m]
