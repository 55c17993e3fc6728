# @package _global_
# Time and tensor calls for paths that reach only a part of the array.
defaults:
  - override /scenario: partly_visible
  - override /estimator: dlomp_coherent_unfolded

title: Partly visible paths, two subarrays, 10 dB
task: speed
baselines: []
num_paths: auto
snr_db: [10]
trials: 32
bounds: false
plots: []
