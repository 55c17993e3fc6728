# @package _global_
# P-OMP on finer grids and on the front ends that suit it, at the same P.
title: A fair fight, line of sight
baselines:
  - {estimator: pomp_uniform, name: "Uniform, 4N angles", angle_oversampling: 4}
  - {estimator: pomp_uniform, name: "Uniform, 4N angles, random selection", angle_oversampling: 4, front_end: random_selection}
  - {estimator: pomp_nonuniform, name: "Nonuniform, 2N angles, hybrid", angle_oversampling: 2, front_end: hybrid}
  - genie_ls
refine: true
bounds: false
snr_db: [-10, 0, 10, 20]
trials: 100
