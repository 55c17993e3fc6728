"""Says whether the first trials of a file fit the model, and names a slip only if its remedy makes them fit.

The paths alone judge a remedy: a diffuse stage would absorb most slips and return a fair channel with wrong positions.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.calibration.start import quick_paths
from nf_torch.diagnosis.evidence import FITTING_SHARE, cost, fits, has_path, is_better, is_promising, signal_share
from nf_torch.diagnosis.radios import calibration_fits, copied_measurements
from nf_torch.diagnosis.ranges import out_of_range
from nf_torch.diagnosis.reading import Reading, finite, measured
from nf_torch.diagnosis.slips import SLIPS, Slip, domain, is_sparse_over_subcarriers
from nf_torch.diagnosis.units import wrong_noise_variance, wrong_position_unit
from nf_torch.errors import InputError, InputWarning, MisfitWarning
from nf_torch.files.dataset import Options
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import peak_amplitude, where_true

TRIALS = 6
FEWEST_MEASUREMENTS = 4
# The most remedies that get the full test at a time, and the share of the best one's prediction that they need.
RIVALS, RIVAL_SHARE = 3, 0.8
# Below this share of signal, or this number of held-out values in all, a failure to predict says nothing.
LEAST_SIGNAL, FEWEST_VALUES = 0.3, 32
# Paths that predict this share of the signal need no closer look at their array.
GOOD_SHARE = 0.9
# Beams predict at least this share of the signal in a channel of clusters.
BEAM_SHARE = 0.6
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
    old, new = 1 - _share(given), 1 - _share(corrected)
    gain = f"a few paths miss {100 * new:.3g}% of held-out data, not {100 * old:.3g}%"
    if has_path(given) and new > 0.85 * old:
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


def _unexplained(given: Reading, free: Reading, options: Options) -> str | None:
    """A message for pilots that no remedy makes fit, unless they are those of clusters, or of paths without delays."""
    signal = signal_share(given)
    if signal < LEAST_SIGNAL or given.split.num_values * len(given.pilots) < FEWEST_VALUES:
        return None
    share = _share(given)
    if fits(free) and not is_sparse_over_subcarriers(given.stored.y):
        if given.strongest.share < 0.15 * signal or _share(free) < max(GOOD_SHARE * signal, 2 * share):
            return None
        return (
            f"The pilots do not fit the model, {DISTRUST}: paths with delays predict {share:.0%} of held-out data, and "
            f"paths with any gain on each subcarrier {_share(free):.0%}. Check for an interferer across the band."
        )
    if (beams := given.split.with_beams()) > BEAM_SHARE * signal and not fits(free):
        return None
    remedied = options.conjugate or options.conjugate_combiner or options.fft_order
    checks = ["the data keys that you gave"] * remedied + ["data.axes", "data.domain", "the carrier frequency"]
    checks += ["the combiner and the phases of the RF chains"] * (given.stored.front_end.matrix is not None)
    return (
        f"The pilots do not fit the model, and no known remedy makes them, so paths and positions mean little: a few "
        f"paths predict {share:.0%} of held-out data{f', and beams {max(beams, 0):.0%}' * (not fits(free))}. Check "
        f"{', '.join(checks)}, the antennas' order and positions, and their calibration (train.py "
        "experiment=calibration). Waves from all sides look the same."
    )


def _misfit(raw: Reading, given: Reading, options: Options) -> str | None:
    """The one message on why `given` does not fit. `raw` is not screened, as that takes strong taps for faults."""
    if message := copied_measurements(given):
        return message
    domains = [other for other in domain(raw, options) if is_promising(other, given)]
    start = max(domains, key=lambda other: other.strongest.share, default=given)
    if start is not given and not is_better(start, given):
        start = given
    if (corrected := _corrected(start, options)).slips and fits(corrected):
        return _named(given, corrected)
    least = signal_share(given)
    if has_path(given) and (given.strongest.share > GOOD_SHARE * least or given.needed.share > GOOD_SHARE * least):
        return None
    if message := _uncalibrated(given):
        return message
    if fits(given):
        return None
    # Among the grating lobes of spaced modules, a search without delays takes seconds for each path.
    free = given if given.system.array.lattice.count > 1 else replace(given, free_gains=True)
    if has_path(free) and free.strongest.share > given.strongest.share / FITTING_SHARE:
        if (corrected := _corrected(free, options)).slips and fits(corrected):
            return _named(free, corrected)
    return _unexplained(given, free, options)


def _findings(raw: Pilots, pilots: Pilots, options: Options, position: Tensor | None) -> list[tuple[str, type[Warning]]]:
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
                    findings = _findings(raw.with_y(finite(raw.y))[present], pilots[present], options, users)
            except InputError:  # Too large to search; the estimator that is asked for will say so if it matters.
                break
            for message, category in findings:
                warnings.warn(message, category, stacklevel=3)
            return any(category is MisfitWarning for _, category in findings)
    return False
