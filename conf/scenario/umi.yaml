# 3GPP TR 38.901, Release 19. It needs sionna-no-rt; see docs/channels.md.
_target_: nf_torch.TR38901
environment: umi
los: true
distance_range: null   # In metres from the array's centre. null: the system's, from the least that the standard allows.
near_field: true       # Spherical waves.
visibility: true       # Clusters may reach only a part of the array.
element_pattern: isotropic   # or 38.901, the standard's element.
tilt_deg: 0            # The array's mechanical downtilt.

speed: 0                  # Of the user, in m/s.
num_snapshots: 1          # Times at which the channel is drawn.
snapshot_interval: 1e-3   # Between them, in seconds.
user_antennas: 1          # Half a wavelength apart. Each is a snapshot at each time.
