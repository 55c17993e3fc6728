_target_: nf_torch.GMM
num_components: auto   # Or a number.
num_channels: 2048     # To learn from: drawn for training, or at most this many of a file's other trials.
