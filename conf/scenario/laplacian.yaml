# Far-field clusters on a line and one subcarrier; see docs/benchmarks.md.
_target_: nf_torch.LaplacianClusters
num_clusters: 3
spread_deg: 2         # The standard deviation of a cluster's power over angle, at the array.
user_spread_deg: 35   # The same at the user. It shows with several antennas there.
alternate_signs: true # Negate every second antenna and port, as the published channels have it.

user_antennas: 1      # Half a wavelength apart. Each is a snapshot.
