# 3 Laplacian clusters on 128 antennas, all observed.
law: [scenario=laplacian, system=narrowband, system.num_antennas=128, "system.distance_range=[50,1000]", front_end=full]
noise: fixed
trials: 500
peer:
  name: VAE
  source: Baur et al., github.com/tum-msv/vae-estimator
  obtained: The authors' weights, run by us on 500 other draws of this law
  metric: mean_of_ratios
  figures: [{snr_db: 0, nmse_db: -7.3}, {snr_db: 10, nmse_db: -15.5}]
