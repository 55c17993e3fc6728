# @package _global_
# Table I beside measured bytes and times.
defaults:
  - override /scenario: multipath

title: Table I, 3 paths
baselines: [dlomp_literal, pomp_uniform, pomp_nonuniform]
snr_db: [10]
bounds: false
extras: [cost]
plots: [ms_per_estimate, stored_mb]
