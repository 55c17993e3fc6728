# Near-field sources with a new gain in every snapshot, on a line and one subcarrier; see docs/benchmarks.md.
_target_: nf_torch.channels.laws.independent_sources.IndependentSources
num_sources: 3
angle_range_deg: [20, 60]   # From the array's axis.
distance_range: null        # In metres. null: the range that the system searches.

user_antennas: 64           # The snapshots, which are ports, as they have no times.
