"""Warns of a file whose data do not follow the channel model as they are read."""

import warnings
from collections.abc import Callable

import torch

from nf_torch.errors import InputWarning, UnsupportedInput
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import energy, peak_amplitude, where_true

TRIALS = 6


def _explained(pilots: Pilots, paths: int) -> float:
    paths = min(paths, max(1, pilots.front_end.num_measurements // 8))
    estimate = CoherentDLOMP(pilots.front_end.system, paths, revise=False)(pilots)
    assert estimate.explained is not None
    return float(estimate.explained.mean())


def _conjugated(pilots: Pilots) -> Pilots:
    front_end = pilots.front_end
    if front_end.matrix is not None:
        front_end = FrontEnd(front_end.system, combiner=front_end.matrix.conj_physical())
    return Pilots(pilots.y.conj_physical(), front_end, pilots.noise_variance)


def _complaint(pilots: Pilots, conjugated: bool) -> str | None:
    plain, mirrored = _explained(pilots, 1), _explained(_conjugated(pilots), 1)
    if mirrored > 1.15 * plain + 0.02:
        return (
            f"The data fit far better conjugated (one path explains {mirrored:.0%} of them, not {plain:.0%}); "
            f"the model uses exp(-jkr), so try data.conjugate={str(not conjugated).lower()}."
        )
    signal = 0.5  # Without a noise variance, a low SNR cannot be told from a misfit.
    if pilots.noise_variance is not None:
        received = energy(pilots.y.to(torch.complex128), 2) / pilots.y[0].numel()
        signal = float((1 - pilots.noise_variance / received).mean())
    if signal > 0.3 and plain < 0.4 * signal and (several := _explained(pilots, 4)) < 0.4 * signal:
        return (
            f"The data do not fit the model, or are mostly noise: four paths explain only {several:.0%} of them; "
            "check data.axes, the carrier frequency, the antenna spacing and the front end."
        )
    return None


@torch.no_grad()
def warn_of_misfit(read: Callable[[int, int], Pilots], trials: int, conjugated: bool) -> None:
    """Try the model on the first trials that are not all zero. `read` gives the pilots of a span of trials."""
    for start in range(0, min(trials, 20 * TRIALS), TRIALS):
        pilots = read(start, start + TRIALS)
        if len(present := where_true(peak_amplitude(pilots.y) > 0)):
            try:
                complaint = _complaint(pilots[present], conjugated)
            except UnsupportedInput:  # Too large to search; the estimator that is asked for will say so if it matters.
                return
            if complaint:
                warnings.warn(complaint, InputWarning, stacklevel=3)
            return
