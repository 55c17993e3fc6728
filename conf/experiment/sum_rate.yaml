# @package _global_
# The uplink sum rate of 4 users under zero-forcing from each estimate.
defaults:
  - override /scenario: multipath

title: Zero-forcing, 4 users with 3 paths each
baselines: [dlomp_literal, pomp_uniform, pomp_nonuniform, genie_ls]
snr_db: [-10, 0, 10, 20]
bounds: false
extras: [sum_rate]
plots: [sum_rate]
