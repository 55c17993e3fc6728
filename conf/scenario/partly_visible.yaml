_target_: nf_torch.PartlyVisible
num_paths: 3
distance_range: null         # In metres from the array's centre. null: the range that the system searches.
blockage_probability: 0.7    # That a path reaches only a stretch of the array.
visible_share: [0.25, 0.8]   # The stretch's length over the array's.
edge_width: [0.002, 0.2]     # The width of its edges over the array's length: from hard to soft.
max_excess_distance: 0       # A path's delay is (r + excess) / c, with the excess uniform up to this.

speed: 0                  # Of the user, in m/s.
num_snapshots: 1          # Times at which the channel is drawn.
snapshot_interval: 1e-3   # Between them, in seconds.
user_antennas: 1          # Half a wavelength apart. Each is a snapshot at each time.
