# @package _global_
# Each estimator's parameters, operations and time, beside its NMSE. Keep the machine idle.
defaults:
  - override /scenario: multipath

title: Costs, 3 paths, 10 dB
baselines:   # OMP does badly on the two subarrays that DL-OMP needs, so it gets as many antennas at random.
  - dlomp_unfolded
  - dlomp_coherent
  - {estimator: psomp, front_end: random_selection}
  - {estimator: omp_farfield, front_end: random_selection}
  - ls
snr_db: [10]
trials: 100
bounds: false
extras: [complexity]
plots: [accuracy_against_time]
