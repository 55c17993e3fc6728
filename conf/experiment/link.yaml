# @package _global_
# Block errors on Sionna's UMi uplink. It needs pip install sionna-no-rt; system, scenario and front_end do not apply.
defaults:
  - override /estimator: dlomp_coherent_unfolded

title: UMi uplink, 64 antennas, 4 users
task: link
baselines: [true_channel, lmmse, ls]   # And lmmse_joint, which filters over time, frequency and space at once.
snr_db: [-11, -9, -7, -5, -3]
trials: 24                 # Slots.
plots: [bler, nmse_db, predicted_nmse_db]

link:
  speed: 0                 # Of every user, in m/s.
  users: 4
  rows: 4
  columns: 8
  polarisations: 2
  carrier_frequency: 3.5e9
  subcarrier_spacing: 30e3
  fft_size: 128
  guards: [4, 3]           # Empty subcarriers below and above the band.
  dc_null: true
  cyclic_prefix: 9         # In samples.
  symbols: 14
  pilot_symbols: [2, 11]   # The OFDM symbols with Kronecker pilots, from 0.
  bits_per_symbol: 4
  code_rate: 0.5
  normalise: true          # Give each user's channel unit power in each slot.
  ebno: false              # snr_db is Eb/N0, and not one user's SNR at one antenna.
  decode: true             # false measures only the channel's error.
  training_slots: 100      # For the covariances of lmmse and lmmse_joint.
