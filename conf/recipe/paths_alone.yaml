# @package _global_
# For dlomp_coherent_unfolded: ideal paths alone, mostly at low SNR. A stopped run of version 0.1 resumes with it.
scenario:
  max_excess_distance: 40   # A scenario without this key, such as clustered or umi, ignores it.

trainer:
  max_epochs: 3

training:
  snr_db: [-25, 30]
  energy_db: [-2, 25]
  num_paths: [1, 1, 1, 2, 3, 4, 6]
  num_subcarriers: [1, 1, 1, 1, 2, 4, 16, 64]
  auto_share: 0.5
  independent_gains_share: 0
  groups: 3
  steps_per_epoch: 60
  validation_snr_db: [-20, -10, 0, 10]
  validation_cases: [[1, 1], [1, 3], [16, 2]]
  validation_trials: 96
