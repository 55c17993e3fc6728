# 3 sources with independent gains in 64 snapshots, on 64 antennas behind 8 orthonormalised rows of random phases.
law:
  - scenario=independent_sources
  - system=narrowband
  - system.num_antennas=64
  - system.distance_range=[1.0624,21.2478]   # 0.05 to 1 Rayleigh distances.
  - front_end=hybrid
  - front_end.num_measurements=8
  - front_end.bits=8
  - front_end.orthonormal=true
noise: fixed
trials: 100
site_prior: false   # The published method learns nothing either.
peer:
  name: CL-KL
  source: Şenyuva, github.com/rvsenyuva/nearfield-clkl
  obtained: From the author's results file, on other draws; not run by us
  metric: unconfirmed
  figures: [{snr_db: 0, nmse_db: -1.0}, {snr_db: 10, nmse_db: -5.2}, {snr_db: 20, nmse_db: -5.1}]
