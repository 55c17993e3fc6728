# @package _global_
# NMSE against the number of pilot measurements.
title: Line of sight, 6 dB
baselines: [dlomp_literal, pomp_uniform, pomp_nonuniform, genie_ls]
snr_db: [6]
sweep:
  key: front_end.num_measurements
  values: [32, 48, 64, 80, 96, 112, 128]
