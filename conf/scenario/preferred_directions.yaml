# Near-field paths around fixed directions, on a line and one subcarrier; see docs/benchmarks.md.
_target_: nf_torch.PreferredDirections
fewest_paths: 2
most_paths: 5
cos_angles: [-0.6, -0.45, -0.2, 0.3, 0.6]   # The directions, which are equally likely.
cos_angle_spread: 0.15                      # The standard deviation of cos θ around each.
distance_range: null                        # In metres; 1 / r is uniform. null: the range that the system searches.
