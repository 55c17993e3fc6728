_target_: nf_torch.PolarOMP
sampling: nonuniform
angle_oversampling: 1
beta: 1.2                     # Smaller values put the rings closer together.
ring_origin: first_antenna    # or centre
max_paths: 10
max_dictionary_mb: 2048
