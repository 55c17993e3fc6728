# @package _global_
# The coherence of each dictionary, and the two maps.
title: Dictionary coherence
task: coherence
snr_db: [10]
trials: 1
plots: [coherence_maps]
