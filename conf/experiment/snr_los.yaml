# @package _global_
# NMSE against SNR, before and after refinement.
title: Line of sight
baselines: [dlomp_literal, pomp_uniform, pomp_nonuniform, genie_ls]
refine: true
snr_db: [-10, -5, 0, 5, 10, 20, 30]
