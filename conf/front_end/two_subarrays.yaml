_target_: nf_torch.TwoSubarrays
num_measurements: 128   # P, both subarrays together. Left as it is, half of a smaller array.
offset: null            # The second subarray's first antenna. null: it ends the array.
