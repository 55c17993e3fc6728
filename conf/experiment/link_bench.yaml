# @package _global_
# The UMi set-up of Sionna Bench (github.com/NVlabs/sionna-bench), on our own draws. Theirs has 252 slots.
defaults:
  - link
  - _self_

title: Sionna Bench's set-up, against Eb/N0
baselines: [lmmse, ls]
snr_db: [-10, 0, 10, 15]
plots: [nmse_db, predicted_nmse_db]

link:
  speed: 0.8333
  rows: 4
  columns: 4
  polarisations: 1
  carrier_frequency: 2.6e9
  subcarrier_spacing: 15e3
  fft_size: 624
  guards: [0, 0]
  dc_null: false
  cyclic_prefix: 44
  code_rate: 0.6
  normalise: false
  ebno: true
  decode: false
  training_slots: 4000
