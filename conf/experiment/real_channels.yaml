# @package _global_
# What each stage gives on clustered channels. Add scenario.los=false, another scenario, or data.path=FILE.
defaults:
  - override /estimator: dlomp_coherent_unfolded
  - override /scenario: umi
  - override /front_end: random_selection

title: Paths, the diffuse stage, and both
baselines:
  - {estimator: dlomp_coherent_unfolded, name: paths_alone, diffuse: false}
  - {estimator: dlomp_coherent, name: diffuse_alone_classical, max_paths: 0}
  - {estimator: dlomp_coherent_unfolded, name: diffuse_alone_learned, max_paths: 0}
  - lmmse
  - psomp
  - {estimator: psomp, name: psomp_10_atoms, max_paths: 5}   # Fewer atoms leave more to the diffuse stage.
refine: true
add_diffuse: learned
num_paths: auto
snr_db: [0, 10, 20]
trials: 48
system:
  num_subcarriers: ${nf.if:${data.path},null,32}
  bandwidth: ${nf.if:${data.path},null,25.0e+6}
