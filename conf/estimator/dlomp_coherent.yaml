_target_: nf_torch.CoherentDLOMP
mode: classical   # or unfolded
num_layers: 3     # Gauss-Newton layers, repeated until a trial has converged.
revise: true      # Seek overlapping paths again. It removes most of the rare failures.
max_paths: 12     # The most that num_paths=auto returns.

# For the unfolded mode. The groups are step, damping, shrink_threshold, soft_paths.
frozen: []
initial: {}
