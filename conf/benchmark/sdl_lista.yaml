# 2 to 5 near-field paths on 128 antennas, through 16 rows of random phases, with the noise ahead of them.
law:
  - scenario=preferred_directions
  - system=narrowband
  - system.num_antennas=128
  - system.distance_range=[2.2,100]
  - front_end=hybrid
  - front_end.num_measurements=16
  - front_end.bits=8
  - front_end.per_trial=false
  - noise_at=antennas
noise: per_trial
trials: 300
peer:
  name: SDL-LISTA
  source: Zhang et al., github.com/zachary2wave/Near-field-Channel-Estimation
  obtained: Read off the authors' plot, on their draws; not run by us. Their set-up is partly inferred
  metric: unconfirmed
  figures: [{snr_db: 18, nmse_db: -4.1}]
