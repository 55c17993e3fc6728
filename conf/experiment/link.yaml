# @package _global_
# Block errors on Sionna's UMi uplink. It needs pip install sionna-no-rt; system, scenario and front_end do not apply.
# The set-up is under link in evaluate.yaml, such as link.speed=30.
defaults:
  - override /estimator: link_default

title: UMi uplink, 64 antennas, 4 users
task: link
baselines: [true_channel, lmmse, ls]   # And lmmse_joint, which filters over time, frequency and space at once.
snr_db: [-12, -10, -8, -6]
trials: 12                 # Slots.
plots: [bler, nmse_db, predicted_nmse_db]

link:
  training_slots: 400
