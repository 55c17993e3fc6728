# 3 Laplacian clusters at each end, between 64 antennas and 16 ports, all observed.
law: [scenario=laplacian, scenario.user_antennas=16, system=narrowband, system.num_antennas=64, front_end=full]
noise: fixed
trials: 128
peer:
  name: Diffusion model
  source: Fesl et al., github.com/benediktfesl/Diffusion_channel_est
  obtained: The authors' weights, run by us on 64 other draws of this law
  metric: mean_of_ratios
  figures: [{snr_db: 0, nmse_db: -7.8}, {snr_db: 10, nmse_db: -15.6}]
