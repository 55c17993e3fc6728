# Each trial draws its own environment from these ranges.
_target_: nf_torch.Clustered
distance_range: null            # In metres from the array's centre. null: the range that the system searches.
max_clusters: 16
los_probability: 0.6
k_factor_db: [-3, 20]           # The direct path's power over that of all clusters.
delay_spread: [5e-9, 100e-9]    # In seconds.
angle_spread_deg: [8, 50]       # Of the clusters.
cluster_spread_deg: [0.7, 12]   # Of a cluster's rays.
ray_spread_db: 12               # The most that the rays' powers spread.
blockage_probability: 0.3       # That a cluster fades out along the array.
antenna_error: 0                # The most rms error of the antennas' complex gains.

speed: 0                  # Of the user, in m/s.
num_snapshots: 1          # Times at which the channel is drawn.
snapshot_interval: 1e-3   # Between them, in seconds.
user_antennas: 1          # Half a wavelength apart. Each is a snapshot at each time.
