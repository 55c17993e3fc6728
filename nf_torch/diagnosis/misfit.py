"""Finds the reading under which a few paths explain the first trials best, and says how it differs from the user's.

The paths alone are judged: a diffuse rest would absorb most slips and return a fair channel with wrong positions.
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
from nf_torch.diagnosis.reading import SEVERAL, Reading, explained, measured
from nf_torch.diagnosis.receivers import antenna_errors, chain_errors
from nf_torch.diagnosis.slips import FREEDOM_PENALTY, SLIPS, Slip
from nf_torch.errors import InputError, InputWarning
from nf_torch.files.options import Options
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import peak_amplitude, where_true

TRIALS = 6
# Readings whose merits are this close are told apart by the paths that they need.
TIE = 0.97
# A remedy is in doubt if several paths then explain less than this share of the signal.
MENDED_SHARE = 0.7
DISTRUST = "so paths and positions cannot be trusted, even where h looks fair"


def _merit(reading: Reading) -> float:
    """What one path explains. A second polarisation can only add to that, so it has to earn its place."""
    return float(explained(reading.strongest).mean()) * (1 - FREEDOM_PENALTY * (reading.system.array.polarisations - 1))


def _mended(reading: Reading, options: Options) -> Reading:
    """`reading` with its worst slip mended, then the worst of the others, for as long as the fit improves."""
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


def _receivers(given: Reading, mended: Reading) -> str | None:
    """A complaint if errors of the receivers explain more than the slips of `mended` do."""
    before, after = (float(explained(each.strongest).mean()) for each in (given, mended))
    if (found := chain_errors(given)) and found.after > CLEAR_GAIN * after:
        cause, each = "The RF chains seem to have phases of their own", "measurement"
        remedy = "Measure those phases, and multiply the combiner's rows by them."
    elif (
        (found := antenna_errors(given))
        and found.after * before > after * found.before
        and (not mended.slips or found.after > CLEAR_GAIN * after or antenna_errors(mended))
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


def _proof(given: Reading, mended: Reading) -> str:
    """The plainest way in which `mended` fits better."""
    old, new = (1 - float(explained(each.needed).mean()) for each in (given, mended))
    if new < old / CLEAR_GAIN:
        return f"a few paths leave {100 * new:.3g}% of the data unexplained, not {100 * old:.3g}%"
    old, new = (float(paths_needed(each).mean()) for each in (given, mended))
    if new < old - 0.2:
        return f"{new:.1f} paths a trial explain the data, not {old:.1f}"
    return "fewer numbers explain the data"


def _sure_signal_share(pilots: Pilots) -> float:
    """`signal_share`, or a lower bound: the weaker half of the singular values hold at least a tenth of the noise."""
    if pilots.noise_variance is not None or min(pilots.y.shape[1:]) < 2 * SEVERAL:
        return signal_share(pilots)
    return 1 - 10 * float(1 - field_share(pilots.y, min(pilots.y.shape[1:]) // 2).mean())


def _leaves_much(reading: Reading) -> bool:
    least = MENDED_SHARE * _sure_signal_share(reading.pilots)
    return bool(explained(reading.strongest).mean() < least and explained(reading.several).mean() < least)


def _complaints(given: Reading, options: Options) -> list[str]:
    reading, complaints = _mended(given, options), []
    if complaint := _receivers(given, reading):
        return [complaint]
    if reading.slips:
        causes, keys = zip(*reading.slips, strict=True)
        complaints.append(
            f"It seems that {', and '.join(causes)}, {DISTRUST}. Read that way, {_proof(given, reading)}; "
            f"add {' '.join(keys)}."
        )
    signal = signal_share(reading.pilots)
    weak = signal > 0.3 and explained(reading.strongest).mean() < DOMINANT_SHARE * signal
    # A user who follows wrong advice must not be left with silence.
    remedied = reading.slips or options.conjugate or options.conjugate_combiner or options.fft_order
    if weak and (several := float(explained(reading.several).mean())) < DOMINANT_SHARE * signal:
        complaints.append(
            f"No path dominates ({SEVERAL} explain {several:.0%} of the data), so paths and positions mean little. "
            "That is usual in rich scattering or strong noise; if you expect a line of sight, check data.axes, "
            "the carrier frequency, the front end and the antennas' positions."
        )
    elif remedied and _leaves_much(reading):
        complaints.append(
            f"Even with {'that remedy' if reading.slips else 'the given data keys'}, a few paths explain only "
            f"{float(explained(reading.several).mean()):.0%} of the data, so paths and positions cannot be trusted. "
            "Unless the scattering is rich, the cause is another: check the front end and the antennas' positions."
        )
    elif beyond := out_of_range(reading.pilots, reading.strongest):
        complaints.append(beyond)
    return complaints


@torch.no_grad()
def warn_of_misfit(read: Callable[[int, int], Pilots], trials: int, options: Options) -> None:
    """Try the model on the first trials that hold anything. `read` gives the pilots of a span of trials."""
    for start in range(0, min(trials, 20 * TRIALS), TRIALS):
        pilots = measured(read(start, start + TRIALS))
        if len(present := where_true(peak_amplitude(pilots.y) > 0)):
            try:
                with warnings.catch_warnings(action="ignore", category=InputWarning):
                    complaints = _complaints(Reading(pilots[present], calibration=options.calibration), options)
            except InputError:  # Too large to search; the estimator that is asked for will say so if it matters.
                return
            for complaint in complaints:
                warnings.warn(complaint, InputWarning, stacklevel=3)
            return
