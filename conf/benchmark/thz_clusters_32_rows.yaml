# 3 clusters of 10 rays on 256 antennas at 100 GHz, with 32 subcarriers over 10 GHz, through 32 rows of ±1/16.
law:
  - scenario=ray_clusters
  - system.num_antennas=256
  - system.carrier_frequency=100e9
  - system.num_subcarriers=32
  - system.bandwidth=10e9
  - system.distance_range=[3,32]
  - front_end=hybrid
  - front_end.num_measurements=32
  - front_end.per_trial=false
noise: fixed
trials: 32
site_prior: false   # Each trial has rays of its own, from any direction.
peer:
  name: AMP-SBL unfolding
  source: Gao et al., github.com/EricGJB/Deep_Unfolding_THz_CE
  obtained: From the authors' plotting script, on their draws; not run by us
  metric: unconfirmed
  figures: [{snr_db: 10, nmse_db: -8.1}]
