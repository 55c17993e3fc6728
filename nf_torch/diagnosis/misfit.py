"""Finds the reading under which a few paths explain the first trials best, and says how it differs from the user's.

The paths alone are judged: a diffuse stage would absorb most slips and return a fair channel with wrong positions.
"""

import warnings
from collections.abc import Callable

import torch

from nf_torch.calibration.start import field_share
from nf_torch.diagnosis.evidence import (
    CLEAR_GAIN,
    DOMINANT_SHARE,
    cost,
    is_better,
    paths_needed,
    signal_share,
)
from nf_torch.diagnosis.ranges import out_of_range
from nf_torch.diagnosis.reading import QUICK_PATHS, Reading, explained, measured
from nf_torch.diagnosis.receivers import antenna_errors, chain_errors
from nf_torch.diagnosis.slips import COMPLEXITY_PENALTY, SLIPS, Slip
from nf_torch.errors import InputError, InputWarning, MisfitWarning
from nf_torch.files.dataset import Options
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import peak_amplitude, where_true

TRIALS = 6
# Readings within this ratio of the best merit are ranked by their penalised likelihood instead.
TIE = 0.97
# A remedy is in doubt if several paths then explain less than this share of the signal.
CORRECTED_SHARE = 0.7
DISTRUST = "so paths and positions cannot be trusted, even where h looks fair"


def _merit(reading: Reading) -> float:
    """The share that one path explains, less a penalty for a second polarisation, which can only raise it."""
    return float(explained(reading.strongest).mean()) * (
        1 - COMPLEXITY_PENALTY * (reading.system.array.polarisations - 1)
    )


def _corrected(reading: Reading, options: Options) -> Reading:
    """`reading` with its worst slip corrected, then the worst of the others, for as long as the fit improves."""
    untried: list[Slip] = list(SLIPS)
    while True:
        rivals = [(other, slip) for slip in untried for other in slip(reading, options)]
        better: list[tuple[Reading, Slip]] = []
        for other, slip in sorted(rivals, key=lambda rival: -_merit(rival[0])):
            if (not better or _merit(other) > TIE * _merit(better[0][0])) and is_better(other, reading):
                better.append((other, slip))
        if not better:
            return reading
        reading, slip = min(better, key=lambda rival: float(cost(rival[0]).mean()))
        untried.remove(slip)


def _receivers(given: Reading, corrected: Reading) -> str | None:
    """A message if errors of the receivers explain more than the slips of `corrected` do."""
    before, after = (float(explained(each.strongest).mean()) for each in (given, corrected))
    if (found := chain_errors(given)) and found.after > CLEAR_GAIN * after:
        cause, each = "The RF chains seem to have phases of their own", "measurement"
        remedy = "Measure those phases, and multiply the combiner's rows by them."
    elif (
        (found := antenna_errors(given))
        and found.after * before > after * found.before
        and (not corrected.slips or found.after > CLEAR_GAIN * after or antenna_errors(corrected))
    ):
        cause = "The array seems uncalibrated" if given.calibration is None else "The calibration misses this array"
        each = "antenna"
        remedy = "Check the antennas' order and positions, or learn the errors with train.py experiment=calibration."
    else:
        return None
    return (
        f"{cause}, {DISTRUST}: with {found.errors} for each {each}, one path explains {found.after:.0%} of other "
        f"trials, not {found.before:.0%}. {remedy}"
    )


def _improvement(given: Reading, corrected: Reading) -> str:
    """A phrase that says how `corrected` fits better."""
    old, new = (1 - float(explained(each.needed).mean()) for each in (given, corrected))
    if new < old / CLEAR_GAIN:
        return f"a few paths leave {100 * new:.3g}% of the data unexplained, not {100 * old:.3g}%"
    old, new = (float(paths_needed(each).mean()) for each in (given, corrected))
    if new < old - 0.2:
        return f"{new:.1f} paths a trial explain the data, not {old:.1f}"
    return "fewer numbers explain the data"


def _signal_share_bound(pilots: Pilots) -> float:
    """`signal_share`, or a lower bound: the weaker half of the singular values hold at least a tenth of the noise."""
    if pilots.noise_variance is not None or min(pilots.y.shape[1:]) < 2 * QUICK_PATHS:
        return signal_share(pilots)
    return 1 - 10 * float(1 - field_share(pilots.y, min(pilots.y.shape[1:]) // 2).mean())


def _leaves_large_residual(reading: Reading) -> bool:
    least = CORRECTED_SHARE * _signal_share_bound(reading.pilots)
    return bool(explained(reading.strongest).mean() < least and explained(reading.several).mean() < least)


def _warning_texts(given: Reading, options: Options) -> list[str]:
    reading, messages = _corrected(given, options), []
    if message := _receivers(given, reading):
        return [message]
    if reading.slips:
        causes, keys = zip(*reading.slips, strict=True)
        messages.append(
            f"It seems that {', and '.join(causes)}, {DISTRUST}. Read that way, {_improvement(given, reading)}; "
            f"add {' '.join(keys)}."
        )
    signal = signal_share(reading.pilots)
    weak = signal > 0.3 and explained(reading.strongest).mean() < DOMINANT_SHARE * signal
    # A user who follows wrong advice must still get a warning.
    remedied = reading.slips or options.conjugate or options.conjugate_combiner or options.fft_order
    if weak and (several := float(explained(reading.several).mean())) < DOMINANT_SHARE * signal:
        messages.append(
            f"No path dominates ({QUICK_PATHS} explain {several:.0%} of the data), so paths and positions mean little. "
            "That is usual in rich scattering or strong noise; if you expect a line of sight, check data.axes, "
            "the carrier frequency, the front end, and the antennas' positions and calibration."
        )
    elif remedied and _leaves_large_residual(reading):
        messages.append(
            f"Even with {'that remedy' if reading.slips else 'the given data keys'}, a few paths explain only "
            f"{float(explained(reading.several).mean()):.0%} of the data, so paths and positions cannot be trusted. "
            "Unless the scattering is rich, the cause is another: check the front end and the antennas' positions."
        )
    elif beyond := out_of_range(reading.pilots, reading.strongest):
        messages.append(beyond)
    return messages


@torch.no_grad()
def warn_of_misfit(read: Callable[[int, int], Pilots], trials: int, options: Options) -> None:
    """Try the model on the first trials that hold anything. `read` gives the pilots of a span of trials."""
    for start in range(0, min(trials, 20 * TRIALS), TRIALS):
        pilots = measured(read(start, start + TRIALS))
        if len(present := where_true(peak_amplitude(pilots.y) > 0)):
            try:
                with warnings.catch_warnings(action="ignore", category=InputWarning):
                    messages = _warning_texts(Reading(pilots[present], calibration=options.calibration), options)
            except InputError:  # Too large to search; the estimator that is asked for will say so if it matters.
                return
            for message in messages:
                warnings.warn(message, MisfitWarning, stacklevel=3)
            return
