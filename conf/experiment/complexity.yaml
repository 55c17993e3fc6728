# @package _global_
# Each estimator's parameters, operations and time, beside its NMSE. Keep the machine idle.
defaults:
  - override /scenario: multipath

title: Costs, 3 paths, 10 dB
baselines: [dlomp_unfolded, dlomp_coherent, pomp_nonuniform, omp_farfield, ls]
snr_db: [10]
trials: 100
bounds: false
extras: [complexity]
plots: [accuracy_against_time]
