# @package _global_
# NMSE against the number of dictionary updates. scenario=multipath shows 3 paths.
title: Are three dictionary updates enough? 10 dB
baselines:
  - estimator: dlomp_literal
    num_layers: ${estimator.num_layers}
  - genie_ls
snr_db: [10]
bounds: false
sweep:
  key: estimator.num_layers
  values: [1, 2, 3, 4, 6, 8]
