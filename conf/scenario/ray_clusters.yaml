# Near-field clusters of separable rays on a line; see docs/benchmarks.md.
_target_: nf_torch.channels.laws.ray_clusters.RayClusters
num_clusters: 3
rays_per_cluster: 10
spread_deg: 4             # The standard deviation of a ray's angle around its cluster's centre.
distance_spread: 1        # The same for its distance, in metres.
distance_range: [5, 30]   # Of the centres, in metres from the array's centre.
