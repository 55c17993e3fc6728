# @package _global_
defaults:
  - /recipe/small_network@_global_
  - _self_
