# @package _global_
# The coherent estimator on its own, with free delays and an unknown path count.
defaults:
  - override /estimator: dlomp_coherent

title: Coherent DL-OMP
baselines: [genie_ls]
num_paths: auto
snr_db: [10]
trials: 1000
scenario:
  max_excess_distance: 40
