# @package _global_
# The small unfolded networks beside ours, on Table II. For UMi, add scenario=umi and system.bandwidth=25e6.
defaults:
  - override /scenario: multipath
  - override /front_end: random_selection
  - override /estimator: dlomp_coherent_unfolded

title: Unfolded networks
baselines: [lista, ldamp, oamp_net, ls]
num_paths: auto
snr_db: [0, 10, 20]
trials: 100
bounds: false
