"""The Cramér-Rao bound as rows beside the estimators'."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf

from nf_torch.channels.base import ChannelModel
from nf_torch.channels.points import Scenario
from nf_torch.evaluation.metrics import Values, decibels, to_values
from nf_torch.evaluation.sources import Source
from nf_torch.files.results import Row
from nf_torch.tensors import pick, power
from nf_torch.theory.bound import cramer_rao_bound

NAMES = {"free": "crb_free", "coherent": "crb"}
# The bound varies little from trial to trial, so a long run need not pay for all of them.
MOST_TRIALS = 1000
# The points that average over the angle φ in `median_error`.
ANGLE_POINTS = 16


def median_error(deviations: Values) -> float:
    """The median length of Gaussian errors with these standard deviations, [trials, paths] or [trials, paths, 2].

    In two dimensions an error is R (σ₁ cos φ, σ₂ sin φ), with a Rayleigh R and a uniform φ.
    """
    finite = deviations.clip(1e-30, 1e30)
    if finite.ndim == 2:
        return math.exp(brentq(lambda log: erf(math.exp(log) / finite / math.sqrt(2)).mean() - 0.5, -80, 80))
    angles = (np.arange(ANGLE_POINTS) + 0.5) * np.pi / 2 / ANGLE_POINTS
    variances = finite**2 @ np.stack([np.cos(angles), np.sin(angles)]) ** 2
    return math.exp(brentq(lambda log: np.exp(-math.exp(2 * log) / variances / 2).mean() - 0.5, -80, 80))


@dataclass(frozen=True)
class Bounds:
    """The bounds on the trials of `source`. They scale with the noise, so one SNR gives all."""

    source: Source
    batch_size: int

    @cached_property
    def _at_0_db(self) -> dict[str, list[Values]]:
        scenario = self.source.origin
        paths = self.source.trials(0, 1).paths if isinstance(scenario, ChannelModel) else None
        if paths is None or not (isinstance(scenario, Scenario) or type(scenario).paths is not ChannelModel.paths):  # type: ignore[union-attr]
            return {}
        # On one subcarrier the two gain models coincide.
        models = ["free"] if paths.fading is not None else list(NAMES)[self.source.system.num_subcarriers == 1 :]
        parts: dict[str, list[list[Values]]] = {model: [] for model in models}
        total, labels = min(self.source.num_trials, MOST_TRIALS), self.source.system.array.polarisations
        size = max(1, self.batch_size // (2 * paths.gain.shape[1] * labels))
        for start in range(0, total, size):
            trials = self.source.trials(start, min(start + size, total))
            pilots = self.source.pilots(trials, 0.0)
            assert trials.paths is not None
            for model in models:
                bound = cramer_rao_bound(pilots, trials.paths, model)
                angle = bound.angle_std if bound.principal_angle_std is None else bound.principal_angle_std
                distance = bound.distance_std.masked_fill(trials.paths.is_far(self.source.system), math.nan)
                figures = [bound.nmse, angle, distance]
                if bound.velocity_std is not None:
                    # The user's, on its two worst axes. The third is radial, and the Doppler shift gives it far better.
                    figures.append(pick(bound.velocity_std, power(trials.paths.gain).argmax(1))[:, None, :2])
                parts[model].append([to_values(each) for each in figures])
        return {NAMES[model]: [np.concatenate(each) for each in zip(*parts[model], strict=True)] for model in models}

    def rows(self, snr_db: float | None) -> list[Row]:
        """One row for each gain model that fits the scenario; none unless it is one of point paths."""
        noise = 10 ** (-(snr_db or 0) / 10)
        return [
            {
                "estimator": name,
                "snr_db": snr_db,
                "trials": len(nmse),
                "nmse_db": decibels(noise * nmse.mean()),
                "median_nmse_db": decibels(noise * float(np.median(nmse))),
                "angle_median_deg": math.degrees(noise**0.5 * median_error(angle)),
                **({"distance_median_m": noise**0.5 * median_error(near[None])} if len(near) else {}),
                **({"velocity_median_mps": noise**0.5 * median_error(velocity[0])} if velocity else {}),
            }
            for name, (nmse, angle, distance, *velocity) in self._at_0_db.items()
            for near in [distance[~np.isnan(distance)]]  # A plane wave has no distance.
        ]
