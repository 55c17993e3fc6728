"""The diffuse power around a path, at its delay, and whether the path stands out from it."""

import torch
from torch import Tensor

from nf_torch.estimators.coherent.search.combining import Combining, aligned_field
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import noise_behind
from nf_torch.tensors import pick, power, safe_divisor, where_true

# The number of beams read if all antennas are observed. It grows with N / P, as the front end blurs them.
BEAMS = 25
# The factor by which a path must exceed the diffuse power if its energy is USUAL_SHARE of the residual above the noise.
# The strongest rays of a cluster reach 10 to 100.
CONTRAST = 48.0
USUAL_SHARE = 0.45
# The most that a path's share can lower and raise that factor by.
LEAST_FACTOR, MOST_FACTOR = 0.15, 8.0
# The cap on that factor for the first path. It is low, as all other paths still spill into its beams.
FIRST_FACTOR = 0.5
# The level, in noise variances, that the median of noise alone stays below.
NOISE_MARGIN = 1.4
# The search ends at RAYS paths in a row with less than RAY_CONTRAST times the power on both of their flanks, if the
# last explains less than RAY_SHARE of what is left. One or two may have neighbours by chance.
RAYS, RAY_CONTRAST, RAY_SHARE = 3, 350.0, 0.35
# The factor by which a flank must exceed the noise, and the side lobes of other paths.
FLANK_MARGIN = 2.0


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
    unit = safe_divisor(observation.measured_energy(steering)[:, 0]) * (1 - 0.307 / field.shape[1])
    return power(near).mean(2).median(2).values.amin(0) * system.num_antennas / unit


@torch.no_grad()
def diffuse_level(observation: Observation, fit: Fit, combining: Combining) -> Tensor:
    """[trials]: the `level_beside_path` of the last path of `fit`, faded to 0 where noise would explain it."""
    last = torch.full_like(observation.trials, fit.support.slots - 1)[:, None]
    level = level_beside_path(observation, fit, last, combining)
    return torch.minimum(level, 3 * (level - NOISE_MARGIN * fit.given_or_residual_level(observation)).clamp_min(0))


@torch.no_grad()
def passes_cfar(observation: Observation, fit: Fit, drop: Tensor, combining: Combining) -> tuple[Tensor, Tensor]:
    """[trials]: whether to keep the last path of `fit`, which brought this `drop` in cost; and if it clearly is one.

    It is a detector with a constant false-alarm rate: drop > contrast (usual share / share)² diffuse level. The share
    is the drop over all that is left beyond the noise. It is large among a few paths, and small among many rays.
    """
    samples, noise = observation.num_values, observation.noise
    left = fit.cost.fmin((fit.cost - samples * noise).abs() + 3 * samples.sqrt() * noise)  # An unknown noise is NaN.
    obvious = drop > 2 * left
    if len(trials := where_true(~obvious)) == 0:
        return obvious, obvious
    observation, fit, drop = observation[trials], fit[trials], drop[trials]
    subcarriers, measurements = observation.num_subcarriers, observation.num_measurements
    # Each path still to be found at this delay spills about 1 / P of its energy into every beam.
    spill = (3 + 5 / subcarriers**0.5) * (1 - 0.5 / observation.sparsity) / measurements
    contrast = min(CONTRAST, 1 / spill) * fit.support.gains.groups(subcarriers)
    needed = contrast * diffuse_level(observation, fit, combining)
    most = MOST_FACTOR ** (1 - subcarriers**-0.5) if fit.support.slots > 1 else FIRST_FACTOR
    kept, clear = drop > most * needed, drop > MOST_FACTOR * needed
    if len(unsure := where_true(~clear & (drop > LEAST_FACTOR * needed))):
        residual, drop = fit.residual[unsure], drop[unsure]
        left = fit.cost[unsure] - observation.num_values[unsure] * noise_behind(observation[unsure], residual)
        factor = (USUAL_SHARE * left.clamp_min(0) / drop).square()
        kept[unsure] = drop > factor.clamp(LEAST_FACTOR, most) * needed[unsure]
        clear[unsure] = kept[unsure] & (factor < 0.5)
    return obvious.index_put((trials,), kept), obvious.index_put((trials,), clear)


@torch.no_grad()
def among_rays(observation: Observation, fit: Fit, drop: Tensor) -> Tensor:
    """[trials]: whether the last paths of `fit` are all rays of clusters, so that more are not worth seeking.

    A cluster is wide along the array's longest axis, so it leaves power in the two beams on either flank of a ray. On
    a panel, the median of `level_beside_path` misses that. `drop` is the drop in cost that the last path brought.
    """
    rays, system = torch.zeros_like(drop, dtype=torch.bool), observation.system
    if fit.support.slots < RAYS or not isinstance(fit.support.gains, CoherentGains):
        return rays
    left = fit.cost - observation.num_values * observation.noise.nan_to_num(0)
    if len(trials := where_true(drop < RAY_SHARE * (drop + left))) == 0:
        return rays
    observation, fit, drop, beams = observation[trials], fit[trials], drop[trials], system.array.beams(1)
    paths, noise = fit.support.map(lambda values: values[:, -RAYS:]), noise_behind(observation, fit.residual)
    steering = paths.carrier_steering(system)
    phase = paths.gains.amplitudes(observation.band, fit.gain[:, -RAYS:])[:, 0, :, None].sgn()
    field = (steering * phase).conj() * aligned_field(observation, fit.residual, paths)
    cells = power(beams.analyse(torch.stack([field, 2**0.5 * field.imag.to(field)])))
    row = cells[..., : beams.copies, :].mean(3)
    # Where antennas are missing, paths that are still to be found spill into all beams alike.
    spill = FLANK_MARGIN * (1 - 1 / observation.sparsity) * cells[0].mean((2, 3))
    flanks = torch.minimum(row[..., 1:3].mean(3), row[..., -2:].mean(3)).amin(0) - spill
    flanks = flanks * system.num_antennas / safe_divisor(observation.measured_energy(steering))
    flanked = fit.path_energy[:, -RAYS:] < RAY_CONTRAST * (flanks - FLANK_MARGIN * noise[:, None])
    minor = drop < RAY_SHARE * (drop + fit.cost - observation.num_values * noise)
    return rays.index_put((trials,), flanked.all(1) & minor)
