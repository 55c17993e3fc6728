# @package _global_
# Time, memory and accuracy of every estimator, in one run. Keep the machine idle.
defaults:
  - override /scenario: multipath

title: Table II, 3 paths, 10 dB
task: speed
baselines: [dlomp_literal, dlomp_unfolded, dlomp_coherent, dlomp_coherent_unfolded, pomp_uniform, pomp_nonuniform, omp_farfield, ls, genie_ls]
snr_db: [10]
trials: 512
bounds: false
plots: [accuracy_against_time]
