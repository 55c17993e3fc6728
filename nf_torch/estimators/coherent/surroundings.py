"""The diffuse power around a path, at its delay, and whether the path stands out from it."""

import torch
from torch import Tensor

from nf_torch.estimators.coherent.search.combining import Combining
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import noise_behind
from nf_torch.tensors import energy, pick, power, safe_divisor, where_true

# The number of beams read if all antennas are observed. It grows with N / P, as the front end blurs them.
BEAMS = 25
# The factor by which a path must exceed the diffuse power if it explains `USUAL_SHARE` of what it leaves.
# The strongest rays of a cluster reach 10 to 100.
CONTRAST = 48.0
USUAL_SHARE = 0.45
# The most that a path's share can lower and raise that factor by.
LEAST_FACTOR, MOST_FACTOR = 0.15, 8.0
# The cap on that factor for the first path. It is low, as all other paths still spill into its beams.
FIRST_FACTOR = 0.5
# The level, in noise variances, that the median of noise alone stays below.
NOISE_MARGIN = 1.4


@torch.no_grad()
def level_beside_path(observation: Observation, fit: Fit, which: Tensor, combining: Combining) -> Tensor:
    """[trials]: the variance of the residual in the beams beside the path `which` [trials, 1], at its delay.

    It is a median, so that a neighbouring path does not count. Noise alone gives its own variance. A profile that the
    path still lacks leaves a residual in phase with it, so then the part in quadrature is read.
    """
    system, path = observation.system, fit.support.only(which)
    steering = path.carrier_steering(system)
    phase = path.gains.amplitudes(observation.band, pick(fit.gain, which[:, 0])[:, None]).sgn()
    field = (steering * phase).conj() * combining.aligned(observation, fit.residual, path)
    both = torch.stack([field, 2 * field.imag.to(field)])
    beams = system.array.beams(1)
    near = beams.from_broadside(both)[..., : round(BEAMS * observation.sparsity * beams.copies)]
    # The median of an exponential variable is ln 2 of its mean, and that of a mean of several is nearer.
    unit = safe_divisor(energy(observation.operator.measure(steering))[:, 0]) * (1 - 0.307 / field.shape[1])
    return power(near).mean(2).median(2).values.amin(0) * system.num_antennas / unit


@torch.no_grad()
def diffuse_level(observation: Observation, fit: Fit, combining: Combining) -> Tensor:
    """[trials]: the `level_beside_path` of the last path of `fit`, faded to 0 where noise would explain it."""
    last = torch.full_like(observation.trials, fit.support.num_paths - 1)[:, None]
    level = level_beside_path(observation, fit, last, combining)
    return torch.minimum(level, 3 * (level - NOISE_MARGIN * fit.given_or_residual_level(observation)).clamp_min(0))


@torch.no_grad()
def passes_cfar(observation: Observation, fit: Fit, drop: Tensor, combining: Combining) -> tuple[Tensor, Tensor]:
    """[trials]: whether to keep the last path of `fit`, which brought this `drop` in cost; and if it clearly is one.

    It is a detector with a constant false-alarm rate: drop > contrast (usual share / share)² diffuse level. The share
    is the drop over all that is left beyond the noise. It is large among a few paths, and small among many rays.
    """
    left, samples = fit.cost, observation.num_values
    if observation.noise is not None:
        left = torch.minimum(left, (left - samples * observation.noise).abs() + 3 * samples**0.5 * observation.noise)
    obvious = drop > 2 * left
    if len(trials := where_true(~obvious)) == 0:
        return obvious, obvious
    observation, fit, drop = observation[trials], fit[trials], drop[trials]
    subcarriers, measurements = observation.num_subcarriers, observation.num_measurements
    # Each path still to be found at this delay spills about 1 / P of its energy into every beam.
    spill = (3 + 5 / subcarriers**0.5) * (1 - 0.5 / observation.sparsity) / measurements
    contrast = min(CONTRAST, 1 / spill) * fit.support.gains.groups(subcarriers)
    needed = contrast * diffuse_level(observation, fit, combining)
    most = MOST_FACTOR ** (1 - subcarriers**-0.5) if fit.support.num_paths > 1 else FIRST_FACTOR
    kept, clear = drop > most * needed, drop > MOST_FACTOR * needed
    if len(unsure := where_true(~clear & (drop > LEAST_FACTOR * needed))):
        residual, drop = fit.residual[unsure], drop[unsure]
        left = fit.cost[unsure] - observation.num_values * noise_behind(observation[unsure], residual)
        factor = (USUAL_SHARE * left.clamp_min(0) / drop).square()
        kept[unsure] = drop > factor.clamp(LEAST_FACTOR, most) * needed[unsure]
        clear[unsure] = kept[unsure] & (factor < 0.5)
    return obvious.index_put((trials,), kept), obvious.index_put((trials,), clear)
