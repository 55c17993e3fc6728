# null takes the data file's value, or else the paper's Table II, given here. SI units.
num_antennas: null        # 256
carrier_frequency: null   # 28e9
num_subcarriers: null     # 64
bandwidth: null           # 100e6
antenna_spacing: null     # half a wavelength
subcarrier_offsets: null  # evenly spaced, centred on the carrier
beam_squint: null         # true
distance_range: null      # [5, 70]
num_users: null           # 4
num_rf_chains: null       # 4
antenna_positions: null     # [[x, y, z], ...] in place of a line; or use system=panel, modular or ring
array_normal: null          # the side that a flat array faces
antenna_polarisation: null  # a label for each antenna
snapshot_times: null        # [0, 0.005, ...] in seconds; this or the next adds a snapshot axis
snapshot_port: null         # the user's antenna of each snapshot
delay_window: null          # [earliest, latest] in seconds; null: chosen from the pilots
max_doppler: null           # Hz, for the ageing after pilots at only one time; null: that of 30 m/s
port_positions: null        # [[x, y, z], ...] in the user's own frame; null: evenly spaced on a line
