"""The Wiener filter for columns that share one delay profile, while each has its own missing subcarriers."""

import torch
from torch import Tensor

from nf_torch.fitting.posterior import by_column, joined_columns, learned_prior
from nf_torch.screening.cancellation import FIRST_NOISE, ITERATIONS, LEAST_NOISE


@torch.no_grad()
def tap_posterior(y: Tensor, atoms: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of each cell of `y` [subcarriers, columns], in which 0 is missing."""
    y, atoms = y[None], atoms[None]
    powers, noise = learned_prior(atoms, y, y != 0, FIRST_NOISE, LEAST_NOISE, ITERATIONS)
    mean, variance = by_column(atoms, powers, (y != 0) / noise[:, None, None], y).predict(atoms[:, None])
    return joined_columns(mean)[0], variance[0].T
