_target_: nf_torch.FullArray
