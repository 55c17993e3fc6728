"""The few directions in which pilots hold most of their signal."""

import torch
from torch import Tensor

from nf_torch.tensors import energy

ROUNDS = 2


def strongest_directions(y: Tensor, count: int) -> Tensor:
    """The rows of `y` [trials, rows, columns] in about their `count` principal directions: [trials, rows, count].

    A subspace iteration from the strongest rows costs far less than a decomposition.
    """
    strongest = energy(y).topk(count).indices
    basis = y.gather(1, strongest[..., None].expand(-1, -1, y.shape[2])).mH
    for _ in range(ROUNDS):
        basis = y.mH @ (y @ torch.linalg.qr(basis).Q)
    return y @ torch.linalg.qr(basis).Q
