_target_: nf_torch.GenieLS
