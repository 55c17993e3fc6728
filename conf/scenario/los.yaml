num_paths: 1
distance_range: null      # In metres. null: the range that the system searches.
cos_angle_range: [-1, 1]
max_excess_distance: 0    # A path's delay is (r + excess) / c, with the excess uniform up to this.
independent_gains: false  # Fade each path independently on each subcarrier.
