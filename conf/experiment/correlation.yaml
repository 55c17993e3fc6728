# @package _global_
# Proposition 1: ε_W against z, and ε_D against x.
title: Proposition 1 at the nearest distance
task: correlation
snr_db: [10]
trials: 1
plots: [epsilon_w, epsilon_d]
