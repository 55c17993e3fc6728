# @package _global_
# The fair fight with 3 paths.
defaults:
  - fair_fight_los
  - _self_
  - override /scenario: multipath

title: A fair fight, 3 paths
