"""Tasks that measure the paper's theory, where a Comparison measures estimators."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch import theory
from nf_torch.errors import InputError
from nf_torch.estimators.baselines.polar_omp import PolarOMP
from nf_torch.estimators.dlomp import DLOMP
from nf_torch.evaluation.runner import Advance, Comparison
from nf_torch.files.results import Outcome, Row
from nf_torch.fitting.grids import angle_grid
from nf_torch.physics.system import System

MAP_COLUMNS = 64


def _line_of(comparison: Comparison) -> System:
    if comparison.source.system.antenna_positions is not None:
        raise InputError("The paper's theory is of a line given by its spacing; use system=default for this task.")
    return comparison.source.system


def _curve(name: str, **columns: Tensor) -> list[Row]:
    values = zip(*(column.flatten().tolist() for column in torch.broadcast_tensors(*columns.values())), strict=True)
    return [{"estimator": name, **dict(zip(columns, row, strict=True))} for row in values]


@dataclass(frozen=True)
class Correlation:
    """Proposition 1's two curves, at the nearest distance, beside the exact correlation."""

    comparison: Comparison

    def measure(self, snr_db: float | None, advance: Advance) -> Outcome:
        system = _line_of(self.comparison)
        u = angle_grid(system.num_antennas)
        r, half = u.new_tensor(system.distance_range[0]), u[len(u) // 2 :]
        z, x = (u[1:] + u[:-1]) / r, (1 - half**2) / (2 * r * (r + 1))
        curves = {
            "exact": (
                theory.column_correlation(system, u[1:], r, u[:-1], r),
                theory.column_correlation(system, half, r + 1, half, r),
            ),
            "proposition_1": (theory.epsilon_w(system, z), theory.epsilon_d(system, x)),
        }
        outcome = Outcome()
        for name, (across_angles, across_distances) in curves.items():
            extremes = {"most_epsilon_w": float(across_angles.max()), "least_epsilon_d": float(across_distances.min())}
            outcome.rows.append({"estimator": name, **extremes})
            outcome.samples += _curve(name, z=z, epsilon_w=across_angles) + _curve(
                name, x=x, epsilon_d=across_distances
            )
        near, far = theory.fresnel_distance(system), theory.fraunhofer_distance(system)
        outcome.notes.append(f"The radiating near field reaches from {near:.4f} m to {far:.4f} m.")
        advance(self.comparison.source.num_trials)
        return outcome


@dataclass(frozen=True)
class Coherence:
    """The coherence of each dictionary, and the paper's two maps of column correlations."""

    comparison: Comparison

    def measure(self, snr_db: float | None, advance: Advance) -> Outcome:
        source = self.comparison.source
        system, (nearest, farthest) = _line_of(self.comparison), source.system.distance_range
        u = angle_grid(system.num_antennas)
        near = u.new_tensor(nearest)
        mixed = torch.tensor(np.random.default_rng(source.seed).uniform(nearest, farthest, len(u)))
        size = source.pilots(source.trials(0, 1), snr_db).front_end.num_measurements // 2
        dictionaries: dict[str, tuple[System, Tensor, Tensor]] = {
            "W, all columns at r_min": (system, u, near),
            "W, all columns at r_max": (system, u, u.new_tensor(farthest)),
            "W, each column at a random r": (system, u, mixed),
            "W of one subarray, at r_max": (replace(system, num_antennas=size), u, u.new_tensor(farthest)),
        }
        for sampling in ("uniform", "nonuniform"):
            cos_angle, inverse_distance = PolarOMP(system, sampling=sampling).grid()
            dictionaries[f"D, {sampling}"] = (system, cos_angle.float(), 1 / inverse_distance.float())
        rows = [
            {"estimator": name, "coherence": theory.dictionary_coherence(*grid)} for name, grid in dictionaries.items()
        ]

        u = u[max(len(u) - MAP_COLUMNS, 0) // 2 :][:MAP_COLUMNS]
        r, broadside = nearest + torch.arange(min(MAP_COLUMNS, farthest - nearest + 1)).to(u), u.new_zeros(())
        by_angle = theory.column_correlation(system, u[:, None], near, u, near)
        by_distance = theory.column_correlation(system, broadside, r[:, None], broadside, r)
        samples = _curve("W", p=u[:, None], q=u, correlation=by_angle)
        samples += _curve("D", p=r[:, None], q=r, correlation=by_distance)
        advance(source.num_trials)
        return Outcome(rows=rows, samples=samples)


@dataclass(frozen=True)
class Recovery:
    """Theorem 1's μ before and after each dictionary update, for each DL-OMP in the comparison."""

    comparison: Comparison

    def measure(self, snr_db: float | None, advance: Advance) -> Outcome:
        source, (contenders, notes) = self.comparison.source, self.comparison.runnable(snr_db)
        estimators = {each.name: each.estimator for each in contenders if isinstance(each.estimator, DLOMP)}
        ratios: dict[str, list[Tensor]] = {name: [] for name in estimators}
        for start, stop in self.comparison.batches:
            trials = source.trials(start, stop)
            if trials.paths is None or not estimators:
                raise InputError(
                    "task=recovery needs drawn point paths and a DL-OMP; "
                    "use estimator=dlomp, scenario=los or multipath, and no data.path."
                )
            pilots, paths = source.pilots(trials, snr_db), trials.paths.distance.shape[1]
            for name, estimator in estimators.items():
                ratios[name].append(theory.interference_ratio(estimator, pilots, trials.paths))
            advance(stop - start)
        rows = [
            {
                "estimator": name,
                "snr_db": snr_db,
                "trials": len(mu),
                "updates": updates,
                "mu": float(mu.mean()),
                "rip_bound": float(theory.rip_bound(mu.mean(), paths)),
                "share_with_positive_bound": float((theory.rip_bound(mu, paths) > 0).double().mean()),
            }
            for name, batches in ratios.items()
            for updates, mu in enumerate(torch.cat(batches).T)
        ]
        return Outcome(rows=rows, notes=notes)
