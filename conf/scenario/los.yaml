num_paths: 1
distance_range: null      # In metres. null: the range that the system searches.
cos_angle_range: [-1, 1]
max_excess_distance: 0    # A path's delay is (r + excess) / c, with the excess uniform up to this.
independent_gains: false  # Fade each path independently on each subcarrier.
gain_error: 0             # rms, of each antenna's amplitude; 0.1 is 10%.
phase_error: 0            # rms, in rad.
timing_error: 0           # rms, of each receiver's timing offset, in seconds.
response_error: 0         # rms ripple of the frequency response common to all antennas, in nepers and in rad.
array_seed: 0             # Picks the array's errors, which all trials share.

speed: 0                  # Of the user, in m/s.
num_snapshots: 1          # Times at which the channel is drawn.
snapshot_interval: 1e-3   # Between them, in seconds.
user_antennas: 1          # Half a wavelength apart. Each is a snapshot at each time.
exact_geometry: false     # Move each path's source with the user and its antennas; false: only phases move.
