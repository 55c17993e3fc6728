# MUSIC over angle and distance, with the covariance averaged over subcarriers and snapshots.
_target_: nf_torch.MUSIC
angle_oversampling: 4
beta: 1.2                 # Smaller values put the rings closer together.
iterations: 6             # Gauss-Newton steps from the grid to each peak.
max_paths: 10
max_dictionary_mb: 2048
