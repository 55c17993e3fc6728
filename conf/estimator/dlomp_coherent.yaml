_target_: nf_torch.CoherentDLOMP
mode: classical   # or unfolded
num_layers: 3     # Gauss-Newton layers, repeated until a trial has converged.
revise: true      # Seek overlapping paths again. It removes most of the rare failures.
max_paths: null     # The most that num_paths=auto returns; 0 then leaves all to the diffuse stage. A told number ignores it.
diffuse: true     # Also estimate what the paths leave. Or the config of an nf_torch.Unrolled, as that stage.
held_out: true    # Blend a doubtful estimate with simpler ones, if need be by cross-validation.
diffuse_layers: 4 # The built-in stage's layers of beam gains.
diffuse_width: 24 # The channels of their network, in the unfolded mode.

# For the unfolded mode. The groups are step, damping, shrink_threshold, soft_paths, diffuse_stage.
frozen: []
initial: {}
