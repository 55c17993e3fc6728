"""What a comparison measures only on request: sum rates, single positions, and Table I's costs."""

import math

import torch
from torch import Tensor, nn

from nf_torch.estimators.baselines.polar_omp import PolarOMP
from nf_torch.estimators.dlomp import DLOMP
from nf_torch.evaluation.scores import Scores
from nf_torch.files.results import Row
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import energy, normalised, power, safe_divisor, scaled, solve_gram
from nf_torch.theory.cost import dlomp_cost, pomp_cost
from nf_torch.unfolding.base import MEBIBYTE

EXTRAS = ("sum_rate", "positions", "cost", "complexity")
MOST_POSITIONS = 60


def _by_subcarrier(h: Tensor, users: int) -> Tensor:
    """[groups, subcarriers, users, antennas], with each user at mean power 1, as under power control."""
    level = normalised(h[: len(h) - len(h) % users].to(torch.complex128))[0]
    level = scaled(level, safe_divisor(energy(level, 2) / h[0].numel()).rsqrt())
    return level.unflatten(0, (-1, users)).transpose(1, 2)


def sum_rate(estimate: Tensor, h: Tensor, users: int, snr_db: float) -> Tensor:
    """The uplink sum rate [groups], in bit/s/Hz, of each `users` consecutive trials under zero-forcing.

    The combiners are formed from `estimate` and applied to the true `h`, both [trials, subcarriers, antennas].
    Snapshots are averaged over as subcarriers are.
    """
    if len(h) < users:
        return h.real.new_zeros(0)
    estimated, true = (_by_subcarrier(each.flatten(1, -2), users) for each in (estimate, h))
    combiners = solve_gram(estimated @ estimated.mH, estimated)
    received = power(combiners.conj() @ true.mT)
    wanted = received.diagonal(dim1=-2, dim2=-1)
    interference_and_noise = received.sum(-1) - wanted + 10 ** (-snr_db / 10) * energy(combiners)
    return (1 + wanted / safe_divisor(interference_and_noise)).log2().sum(-1).mean(-1)


def position_samples(name: str, scores: Scores) -> list[Row]:
    """The first trials' true and estimated positions, in metres: x along the array, y away from it, and z up.

    A trial without an estimated position is left out.
    """
    if "position" not in scores:
        return []
    pairs = zip(scores["position"][:MOST_POSITIONS].tolist(), scores["true_position"].tolist(), strict=False)
    axes = "xyz"[: scores["position"].shape[1]]
    keys = [*axes, *(f"true_{axis}" for axis in axes)]
    located = [found + true for found, true in pairs if not any(map(math.isnan, found))]
    return [{"estimator": name, **dict(zip(keys, values, strict=True))} for values in located]


def cost_columns(estimator: nn.Module, pilots: Pilots) -> Row:
    """Table I's counts for an estimator that it lists, beside the bytes that its dictionary takes here."""
    if not isinstance(estimator, DLOMP | PolarOMP) or estimator.num_paths == "auto":
        return {}
    sizes = (estimator.system.num_antennas, pilots.front_end.num_measurements, estimator.num_paths)
    if isinstance(estimator, DLOMP):
        cost = dlomp_cost(*sizes, len(estimator.layers))
    else:
        cost = pomp_cost(*sizes, estimator.num_columns)
    return {
        "table_operations": cost.operations,
        "table_mb": cost.dictionary_entries * pilots.y.element_size() / MEBIBYTE,
        "stored_mb": sum(tensor.nbytes for tensor in estimator.stored(pilots.flat())) / MEBIBYTE,
    }
