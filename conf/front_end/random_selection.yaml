_target_: nf_torch.RandomSelection
num_measurements: 128
per_trial: true         # false: one draw serves all trials.
in_time: true           # false: one draw serves all snapshots of a trial.
