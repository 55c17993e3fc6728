# @package _global_
# Theorem 1: μ after each dictionary update.
title: Theorem 1, line of sight
task: recovery
baselines: [dlomp_literal]
snr_db: [10, 20]
plots: [mu]
