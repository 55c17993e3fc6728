_target_: nf_torch.PolarOMP
sampling: uniform
angle_oversampling: 1
distance_step: 2          # metres
max_paths: 10
max_dictionary_mb: 2048
