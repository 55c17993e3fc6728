# @package _global_
# NMSE against the number of layers, for both modes. `make ablation` trains the checkpoints first.
defaults:
  - override /scenario: multipath

title: 3 paths, 10 dB
baselines:
  - estimator: dlomp_unfolded
    num_layers: ${estimator.num_layers}
    checkpoint: outputs/ablation/layers_${estimator.num_layers}/best.ckpt
snr_db: [10]
trials: 1000
bounds: false
sweep:
  key: estimator.num_layers
  values: [1, 2, 3, 5]
