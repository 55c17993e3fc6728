# Rows of the array's DFT codebook.
_target_: nf_torch.BeamCodebook
num_measurements: null  # null: N / 4 for a sector, and otherwise N / 2.
selection: sector       # sector (nearest broadside), every (each k-th, k = N / P) or random.
per_trial: true         # false: one draw of the random beams serves all trials.
