_target_: nf_torch.LeastSquares
