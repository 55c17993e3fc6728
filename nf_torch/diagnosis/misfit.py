"""Says whether the first trials of a file fit the model, and names a slip only if its remedy makes them fit.

The paths alone judge a remedy: a diffuse stage would absorb most slips and return a fair channel with wrong positions.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.calibration.start import quick_paths
from nf_torch.diagnosis.evidence import (
    FITTING_SHARE,
    GOOD_SHARE,
    cost,
    fits,
    has_path,
    is_better,
    is_promising,
    signal_share,
)
from nf_torch.diagnosis.radios import calibration_fits, copied_measurements
from nf_torch.diagnosis.ranges import out_of_range
from nf_torch.diagnosis.reading import Reading, measured, without_fillers
from nf_torch.diagnosis.slips import SLIPS, Slip, domain
from nf_torch.diagnosis.units import wrong_noise_variance, wrong_position_unit
from nf_torch.errors import InputError, InputWarning, MisfitWarning
from nf_torch.files.dataset import Options
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import peak_amplitude, where_true

TRIALS = 6
FEWEST_MEASUREMENTS = 4
# The most remedies that get the full test at a time, and the share of the best one's prediction that they need.
RIVALS, RIVAL_SHARE = 4, 0.8
# Below this share of signal, or this number of held-out values in all, a failure to predict says nothing.
LEAST_SIGNAL, FEWEST_VALUES = 0.3, 32
# Beside an interferer, a path with a delay predicts this share of the signal.
DELAYED_SHARE = 0.1
# Beams predict at least this share of the signal in a channel of clusters.
BEAM_SHARE = 0.5
DISTRUST = "so paths and positions cannot be trusted, even where h looks fair"


def _corrected(reading: Reading, options: Options) -> Reading:
    """`reading` with its worst slip corrected, then the worst of the others, for as long as the prediction improves."""
    untried: list[Slip] = list(SLIPS)
    while True:
        rivals = [(other, slip) for slip in untried for other in slip(reading, options) if is_promising(other, reading)]
        rivals = sorted(rivals, key=lambda rival: -rival[0].strongest.share)[:RIVALS]
        rivals = [rival for rival in rivals if rival[0].strongest.share > RIVAL_SHARE * rivals[0][0].strongest.share]
        if not (better := [rival for rival in rivals if is_better(rival[0], reading)]):
            return reading
        reading, slip = min(better, key=lambda rival: float(cost(rival[0]).mean()))
        untried.remove(slip)


def _share(reading: Reading) -> float:
    return max((reading.needed if has_path(reading) else reading.strongest).share, 0)


def _named(given: Reading, corrected: Reading) -> str:
    causes, remedies = zip(*corrected.slips, strict=True)
    old, new = (min(1 - each.needed.share, 1) for each in (given, corrected))
    gain = f"a few paths miss {100 * new:.3g}% of held-out data, not {100 * old:.3g}%"
    if new > 0.85 * old:
        before, after = (float(each.needed.paths.mean()) for each in (given, corrected))
        gain = f"{after:.1f} paths a trial predict held-out data, not {before:.1f}"
    return f"It seems that {', and '.join(causes)}, {DISTRUST}. Read that way, {gain}; {', and '.join(remedies)}."


def _uncalibrated(given: Reading) -> str | None:
    if (found := calibration_fits(given)) is None or not is_better(found[1], found[0]):
        return None
    before, after = found
    assert after.calibration is not None
    cause = "The array seems uncalibrated" if given.calibration is None else "The calibration misses this array"
    errors = "a phase and a timing offset" if after.calibration.is_dispersive else "a phase"
    return (
        f"{cause}, {DISTRUST}: with {errors} for each antenna, a few paths predict {_share(after):.0%} of other "
        f"trials, not {_share(before):.0%}. Check the antennas' order and positions, or learn the errors with "
        "train.py experiment=calibration."
    )


def _interfered(given: Reading, free: Reading) -> str | None:
    """A message if some paths have a delay and others have none. If none has, the gains may be independent."""
    if given.strongest.share < DELAYED_SHARE * signal_share(given) or fits(given):
        return None
    return (
        f"The pilots do not fit the model, {DISTRUST}: paths with delays predict {_share(given):.0%} of held-out data, "
        f"and paths with any gain on each subcarrier {_share(free):.0%}. Check for an interferer across the band."
    )


def _unexplained(given: Reading, options: Options) -> str | None:
    """A message for pilots that no remedy makes fit, unless they are those of clusters, or of paths without delays."""
    signal, share, beams = signal_share(given), _share(given), max(given.split.beam_share, 0)
    if signal < LEAST_SIGNAL or given.split.num_values * len(given.pilots) < FEWEST_VALUES:
        return None
    # Noise lowers the share twice: in what is predicted, and in what it is predicted from.
    if max(share, beams, _share(given.without_delays)) > BEAM_SHARE * signal**2:
        return None
    remedied = options.conjugate or options.conjugate_combiner or options.fft_order
    checks = ["the data keys that you gave"] * remedied + ["data.axes", "data.domain", "the carrier frequency"]
    checks += ["the combiner and the phases of the RF chains"] * (given.stored.front_end.matrix is not None)
    return (
        f"The pilots do not fit the model, and no known remedy makes them, so paths and positions mean little: a few "
        f"paths predict {share:.0%} of held-out data, and beams {beams:.0%}. Check "
        f"{', '.join(checks)}, the antennas' order and positions, and their calibration (train.py "
        "experiment=calibration). Strong noise, and waves from all sides, look the same."
    )


def _misfit(raw: Reading, given: Reading, options: Options) -> str | None:
    """The one message on why `given` does not fit. `raw` is not screened, as that takes strong taps for faults."""
    if message := copied_measurements(given):
        return message
    domains = [other for other in domain(raw, options) if has_path(other)]
    start = max(domains, key=lambda other: other.strongest.share, default=given)
    if start is not given and not is_better(start, given):
        start = given
    if (corrected := _corrected(start, options)).slips and fits(corrected):
        return _named(given, corrected)
    if fits(given, GOOD_SHARE):
        return None
    free = given.without_delays
    lacks_delays = has_path(free) and free.strongest.share > given.strongest.share / FITTING_SHARE
    if lacks_delays and (corrected := _corrected(free, options)).slips and fits(corrected):
        return _named(free, corrected)
    if fits(free, GOOD_SHARE):
        return _interfered(given, free)
    if given.split.beam_share > GOOD_SHARE * signal_share(given):
        return None
    return _uncalibrated(given) or _unexplained(given, options)


def _findings(
    raw: Pilots, pilots: Pilots, options: Options, position: Tensor | None
) -> list[tuple[str, type[Warning]]]:
    given = Reading(pilots, calibration=options.calibration)
    if message := _misfit(replace(given, stored=raw), given, options):
        return [(message, MisfitWarning)]
    beyond = out_of_range(given.pilots, quick_paths(given.pilots, 1)) if fits(given) else None
    others = (wrong_noise_variance(given), None if position is None else wrong_position_unit(given, position))
    return [(each, MisfitWarning if each is beyond else InputWarning) for each in (beyond, *others) if each]


@torch.no_grad()
def warn_of_misfit(
    read: Callable[[int, int], Pilots], trials: int, options: Options, position: Tensor | None = None
) -> bool:
    """Try the model on the first trials that hold anything, and return whether they fail it.

    `read` gives the pilots of a span of trials, and `position` is that of every trial's user.
    """
    for start in range(0, min(trials, 20 * TRIALS), TRIALS):
        raw = read(start, start + TRIALS)
        if raw.y.shape[2] < FEWEST_MEASUREMENTS:
            break
        pilots = measured(raw)
        if len(present := where_true(peak_amplitude(pilots.y) > 0)):
            users = None if position is None else position[start + present.cpu()]
            try:
                with warnings.catch_warnings(action="ignore", category=InputWarning):
                    findings = _findings(raw.with_y(without_fillers(raw.y))[present], pilots[present], options, users)
            except InputError:  # Too large to search; the estimator that is asked for will say so if it matters.
                break
            for message, category in findings:
                warnings.warn(message, category, stacklevel=3)
            return any(category is MisfitWarning for _, category in findings)
    return False
