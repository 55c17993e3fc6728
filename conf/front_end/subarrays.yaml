# Each RF chain drives one block of neighbouring antennas, which is vertical on a panel.
_target_: nf_torch.Subarrays
num_measurements: null  # null: one slot, N / size. More take further slots.
size: 4                 # The antennas of a block.
tilt_deg: 0.0           # Degrees from broadside, upwards on a panel. null: new random phases in each slot.
per_trial: true         # false: one draw of the random phases serves all trials.
