# Cui and Dai's P-SOMP as papers compare with it: 2N angles, rings around the array's centre, and 2L atoms.
_target_: nf_torch.PolarOMP
sampling: nonuniform
angle_oversampling: 2
beta: 1.2                 # Smaller values put the rings closer together.
ring_origin: centre       # or first_antenna
far_ring: true            # The outermost ring holds plane waves.
components: 8             # Of the residual, to shortlist columns. null scores every column on every subcarrier.
atoms_per_path: 2
iterations: 0             # Gauss-Newton steps off the grid.
max_paths: 10
max_dictionary_mb: 2048
