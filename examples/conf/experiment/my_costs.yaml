# @package _global_
defaults:
  - my_snr
  - _self_

title: Costs at 10 dB
snr_db: [10]
bounds: false
extras: [complexity]
plots: [accuracy_against_time]
