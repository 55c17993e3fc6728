"""A fixed-depth network of sparse Bayesian learning for compact arrays with every antenna measured."""

from nf_torch.estimators.sbl_net.module import SBLNet

__all__ = ["SBLNet"]
