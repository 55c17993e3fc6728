_target_: nf_torch.Hybrid
num_measurements: 128
per_trial: true         # false: one draw serves all trials.
in_time: true           # false: one draw serves all snapshots of a trial.
bits: 1                 # Of a phase shifter: 1 gives ±1, and 2 gives QPSK.
orthonormal: false      # true: make the rows orthonormal.
