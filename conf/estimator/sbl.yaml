# Classical sparse Bayesian learning for several measurement vectors (M-SBL), on a polar dictionary.
_target_: nf_torch.SBL
iterations: 30
