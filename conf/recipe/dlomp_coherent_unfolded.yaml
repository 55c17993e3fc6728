# @package _global_
# What train.py changes for this estimator: clustered channels for the diffuse stage, beside faint ideal paths.
# With data.path, it adapts the shipped weights to that file in a short run.
defaults:
  - /recipe/paths_alone@_global_
  - _self_

checkpoint: ${nf.if:${data.path},dlomp_coherent_unfolded,null}

trainer:
  max_epochs: 8

training:
  clustered_share: 0.85
  snr_db: ${nf.if:${data.path},[-5,30],[-25,30]}
  groups: 2
  steps_per_epoch: ${nf.if:${data.path},40,300}
  learning_rate: ${nf.if:${data.path},0.002,0.004}
  network_learning_rate: ${nf.if:${data.path},0.001,0.003}
  validation_snr_db: ${nf.if:${data.path},[0,10,20],[-20,-10,0,10]}
  patience: 8
