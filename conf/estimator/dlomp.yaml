_target_: nf_torch.DLOMP
mode: classical           # or unfolded
num_layers: 3             # Dictionary updates per path.
angle_oversampling: 1     # Angles in the dictionary, as a multiple of N.
interpolate_peaks: true   # Read each peak between the grid points.
joint_gains: true         # Fit the gains on both subarrays.
track_peak: true          # Later layers search only near the first layer's peak. Saves time.
update: auto              # shared (Algorithm 1), per_column (Algorithm 2), or auto: shared for one path.
max_paths: 10             # The most that num_paths=auto returns.

# For the unfolded mode. The groups are step, peak_threshold, peak_softness, pairing, shrink_threshold, gain_network.
frozen: []                # Groups that training leaves alone.
initial: {}               # A value for a group in every layer, such as {shrink_threshold: 1}.
