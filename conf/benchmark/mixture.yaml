# One Laplacian cluster, seen on 32 of 128 antennas. This is our own variant of the published law.
law:
  - scenario=laplacian
  - scenario.num_clusters=1
  - system=narrowband
  - system.num_antennas=128
  - system.distance_range=[50,1000]
  - front_end=random_selection
  - front_end.num_measurements=32
  - front_end.per_trial=false
noise: fixed
trials: 300
peer:
  name: Circulant GMM
  source: github.com/benediktfesl/GMM_cplx
  obtained: Not a published figure. 64 circulant Gaussians, fitted briefly by us and run on 300 other draws, with
    another choice of the 32 antennas
  metric: mean_of_ratios
  figures: [{snr_db: 10, nmse_db: -10.1}]
