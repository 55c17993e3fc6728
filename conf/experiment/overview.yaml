# @package _global_
# The plot in the README. The paper's DL-OMP needs two subarrays; all others get the antennas at random.
defaults:
  - override /estimator: dlomp_coherent_unfolded
  - override /front_end: random_selection

baselines:
  - {estimator: dlomp_unfolded, front_end: two_subarrays}
  - {estimator: dlomp, front_end: two_subarrays}
  - psomp
  - lmmse
sweep:
  key: scenario
  values: [multipath, umi]
snr_db: [-10, 0, 10, 20, 30]
trials: 100
plots: [nmse_panels]
system:
  num_subcarriers: 32
  bandwidth: 25.0e+6
