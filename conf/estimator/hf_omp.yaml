# Wei and Dai's hybrid-field OMP: plane waves for the far paths, then a polar dictionary for the near ones.
_target_: nf_torch.HybridFieldOMP
near_share: ${oc.select:scenario.near_share,0.5}   # The scenario's, if it has one.
atoms_per_path: 12
angle_oversampling: 1
beta: 2.5                 # Smaller values put the rings closer together.
max_paths: 10
max_dictionary_mb: 2048
