# @package _global_
# Errors against the number of antennas.
title: Line of sight, 10 to 20 m, 6 dB, P = min(128, N)
baselines: [dlomp_literal, pomp_uniform, pomp_nonuniform]
snr_db: [6]
system:
  num_antennas: 256
  distance_range: [10, 20]
front_end:
  # Table II's P where the array has room for it, and every antenna where it has not.
  num_measurements: ${nf.min:128,${system.num_antennas}}
sweep:
  key: system.num_antennas
  values: [64, 96, 128, 160, 192, 224, 256]
plots: [nmse_db, angle_median_deg, distance_median_m]
