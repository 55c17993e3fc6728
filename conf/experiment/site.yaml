# @package _global_
# For train.py: learn a prior for dlomp_coherent_unfolded from data.path, or else from the scenario. See the keys of `site`.
defaults:
  - override /estimator: dlomp_coherent_unfolded
  - override /scenario: clustered
  - override /front_end: full
  - override /recipe: null

training:
  objective: site
