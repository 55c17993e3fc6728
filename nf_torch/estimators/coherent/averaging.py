"""On a fully measured array, the mean of the estimates with and without paths.

Among a cluster's rays, each path brings noise of its own into the estimate, and the stage without paths smears the rays
instead. The two errors differ, so the mean is better than either. Held-out antennas cannot show that, as they only test
what is invented.
"""

from dataclasses import replace

from torch import Tensor

from nf_torch.estimators.coherent.check import noise_of, weakest_snr
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.series import Series
from nf_torch.tensors import energy, safe_divisor, scaled, where_true
from nf_torch.unfolding.unrolled import Unrolled

# The share of the expected error that the paths' unknowns must cause for a second run of the stage to pay.
PATH_ERROR_SHARE = 0.06
# Several paths, of which one has less than this many noise variances, may trail off into a rest under the noise.
FAINT_SNR = 300.0


def averaged(series: Series, estimate: Estimate, has_rest: Tensor, free: Tensor, stage: Unrolled) -> Estimate:
    """`estimate`, which is that of `series.flat`, weighed against the `stage` alone by their expected errors.

    `has_rest` [trials] marks the estimates with a diffuse rest, and `free` those that no check will blend.
    """
    assert estimate.predicted_nmse is not None and estimate.num_paths is not None
    flat, array = series.flat, series.flat.system.array
    if flat.sparsity > 1:
        return estimate
    faint = series.split(weakest_snr(flat, estimate)).sum(1) < FAINT_SNR
    if not (eligible := free & (has_rest | faint & (series.split(estimate.num_paths)[:, 0] > 1))).any():
        return estimate
    own = scaled(estimate.h, 1 / safe_divisor(flat.scale))
    error = series.pooled(estimate.predicted_nmse * energy(own, 2)).detach()
    noise = noise_of(flat, estimate) * flat.energy_factor
    unknowns = estimate.num_paths * (array.polarisations + (array.dimensions + 2) / 2)
    trials = where_true(eligible & series.split(unknowns * noise > PATH_ERROR_SHARE * error)[:, 0])
    if len(trials) == 0:
        return estimate
    members, series = series.index(trials).flatten(), series[trials]
    part, own, error = estimate[members], own[members], error[members]
    assert part.predicted_nmse is not None
    other, other_error = stage.rest_over_series(series, series.flat.y)
    other_error = series.pooled(other_error).detach()
    weight = error / safe_divisor(error + other_error)
    h = own + scaled(other - own, weight)
    # The weighted mean of both errors would hold if they were alike, and the smaller one if the weights were exact.
    predicted = part.predicted_nmse * (2 * (1 - weight) * (other_error / safe_divisor(error)).clamp_max(1)).sqrt()
    return estimate.put(members, replace(part, h=scaled(h, series.flat.scale), predicted_nmse=predicted.clamp_max(1)))
