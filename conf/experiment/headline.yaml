# @package _global_
# Table II with three ideal paths, against the SNR.
defaults:
  - override /estimator: dlomp_coherent
  - override /scenario: multipath

title: Table II, 3 paths
baselines: [dlomp_unfolded, dlomp, psomp, psigw, genie_ls]
snr_db: [-20, -10, 0, 10, 20, 30]
trials: 500
