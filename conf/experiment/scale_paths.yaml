# @package _global_
# Time and memory against the number of paths.
title: Table II, 10 dB
task: speed
baselines: [dlomp_coherent]
snr_db: [10]
trials: 64
bounds: false
sweep:
  key: scenario.num_paths
  values: [1, 2, 4, 8]
plots: [ms_per_estimate, peak_mb]
