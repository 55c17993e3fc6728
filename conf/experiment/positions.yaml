# @package _global_
# A map of true and estimated positions.
title: Line of sight, 10 dB
baselines: [dlomp_literal, pomp_uniform, pomp_nonuniform]
snr_db: [10]
extras: [positions]
plots: [positions]
