# @package _global_
# What each learned group gives. `make ablation` trains the checkpoints first.
defaults:
  - override /scenario: multipath

title: Each group trained alone, 3 paths
baselines:
  - estimator: dlomp_unfolded
    name: best constants
    checkpoint: none
    initial: {shrink_threshold: 1.0}
  - {estimator: dlomp_unfolded, name: steps, checkpoint: outputs/ablation/step/best.ckpt}
  - {estimator: dlomp_unfolded, name: peak thresholds and softness, checkpoint: outputs/ablation/peak/best.ckpt}
  - {estimator: dlomp_unfolded, name: shrink thresholds, checkpoint: outputs/ablation/shrink/best.ckpt}
  - {estimator: dlomp_unfolded, name: pairing, checkpoint: outputs/ablation/pairing/best.ckpt}
  - {estimator: dlomp_unfolded, name: gain network, checkpoint: outputs/ablation/gain/best.ckpt}
  - dlomp_unfolded
snr_db: [-15, 10]
trials: 1000
bounds: false
