_target_: nf_torch.PolarOMP
sampling: far_field
angle_oversampling: 1
max_paths: 10
max_dictionary_mb: 2048
