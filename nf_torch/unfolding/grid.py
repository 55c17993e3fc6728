"""From pilots on a grid of snapshots and subcarriers to the `Series` that was measured, and back to the whole grid."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputWarning
from nf_torch.fitting.estimate import Estimate, join
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.series import Series
from nf_torch.physics.agreement import check_same_band_and_array
from nf_torch.physics.pilots import Pilots, unmeasured
from nf_torch.physics.response import Calibration
from nf_torch.physics.system import System
from nf_torch.screening.filling import on_full_grid, sum_of_paths
from nf_torch.screening.missing import first_fill, scattered_cells, with_missing_cells
from nf_torch.screening.stage import Screening
from nf_torch.tensors import phasor, power, where_true
from nf_torch.unfolding.base import batch_size
from nf_torch.unfolding.per_snapshot import between_neighbours
from nf_torch.unfolding.prediction import predicted

Solver = Callable[[Series], Estimate]
"""Estimates the measured snapshots, in the input's scale and with a line's antennas in order."""


def on_series(
    solve: Solver,
    pilots: Pilots,
    system: System,
    screening: Screening,
    memory_budget_mb: float,
    calibration: Calibration | None = None,
) -> Estimate:
    """`solve` for the trials that share their measured snapshots and subcarriers, each filled to the whole grid."""
    grid = pilots.front_end.system
    check_same_band_and_array(grid, system)
    system = replace(system, snapshot_times=grid.snapshot_times, snapshot_port=grid.snapshot_port)
    system = replace(system, delay_window=grid.delay_window or system.delay_window)
    missing, dead, scattered = _missing(pilots, screening)
    pilots = pilots.with_y(pilots.y.masked_fill(missing[..., None] | dead[:, :, None] | scattered, 0))
    # A measurement that is dead on some snapshots makes Φ change, which must not change the method for other trials.
    passing = (dead != dead[:, :1]).flatten(1).any(1, keepdim=True)
    patterns, kinds = torch.cat([missing.all(2), missing.all(1), passing], 1).unique(dim=0, return_inverse=True)
    parts, members = [], []
    for kind, pattern in enumerate(patterns[:, :-1].cpu().numpy()):
        # A trial without any pilots is estimated as one of zeros.
        snapshots, kept = (np.flatnonzero(~each | each.all()) for each in np.split(pattern, [missing.shape[1]]))
        size = batch_size(_part_of(system, snapshots, kept), pilots.y.dtype, memory_budget_mb)
        for trials in where_true(kinds == kind).split(size):
            holes = (scattered[trials] | missing[trials][..., None])[:, snapshots.tolist()][:, :, kept.tolist()]
            part = _selected(pilots[trials], dead[trials], snapshots, kept)
            estimate = _solved(solve, part, holes, _part_of(system, snapshots, kept), calibration)
            if len(kept) < system.num_subcarriers:
                estimate = _on_all_subcarriers(estimate, system, part.front_end.system, kept)
            parts.append(
                estimate if len(snapshots) == missing.shape[1] else _on_all_snapshots(estimate, system, snapshots)
            )
            members.append(trials)
    return join(parts, members)


def _missing(pilots: Pilots, screening: Screening) -> tuple[Tensor, Tensor, Tensor]:
    """For each trial and snapshot: the subcarriers without pilots, the dead measurements, and other missing cells."""
    flat = pilots.flat()
    missing = torch.ones(flat.y.shape[:2], dtype=torch.bool, device=flat.y.device)
    dead, scattered = torch.zeros_like(flat.y[:, 0], dtype=torch.bool), torch.zeros_like(flat.y, dtype=torch.bool)
    if len(measured := where_true(~unmeasured(flat.y))):
        some = flat[measured]
        if screening.detect:
            scattered[measured] = holes = scattered_cells(some, scattered[measured])
            some = some.with_y(first_fill(some, holes)[0]) if holes.any() else some
        faults = screening.faults(some)
        missing[measured], dead[measured] = faults.subcarriers | faults.lost[:, None], faults.measurements
    shape = pilots.y.shape[:2]
    return missing.unflatten(0, shape), dead.unflatten(0, shape), scattered.unflatten(0, shape)


def _part_of(system: System, snapshots: np.ndarray, kept: np.ndarray) -> System:
    offsets = {"subcarrier_offsets": tuple(system.offsets[kept])} if len(kept) < system.num_subcarriers else {}
    times, ports = tuple(system.times[snapshots]), tuple(system.ports[snapshots])
    return replace(system, snapshot_times=times, snapshot_port=ports, **offsets)  # type: ignore[arg-type]


def _selected(pilots: Pilots, dead: Tensor, snapshots: np.ndarray, kept: np.ndarray) -> Pilots:
    """These snapshots and subcarriers under white noise, with a zero row in Φ for each `dead` measurement."""
    system = _part_of(pilots.front_end.system, snapshots, kept)
    index = (
        torch.arange(dead.shape[:2].numel(), device=dead.device).view(len(dead), -1)[:, snapshots.tolist()].flatten()
    )
    flat, dead = pilots.flat()[index], dead.flatten(0, 1)[index]
    front_end = flat.front_end.on(system.one_snapshot)
    if dead.any():
        front_end = front_end.using(front_end.operator.like(flat.y).weighted((~dead).to(flat.y)))
    flat = Pilots(flat.y[:, kept.tolist()], front_end, flat.noise_variance, colour=flat.colour).whitened()
    front_end = flat.front_end.on(system)
    front_end.per_snapshot = front_end.operator.num_trials > 1
    noise = None if flat.noise_variance is None else flat.noise_variance.view(len(pilots), -1).mean(1)
    return Pilots(flat.y.unflatten(0, (len(pilots), -1)), front_end, noise)


def _solved(solve: Solver, pilots: Pilots, holes: Tensor, system: System, calibration: Calibration | None) -> Estimate:
    def once(pilots: Pilots) -> Estimate:
        flat = pilots.flat()
        operator = flat.front_end.operator.like(flat.y)
        contents = [each for each in operator.contents() if isinstance(each, Tensor) and len(each) == len(flat) > 1]
        changing = any((each.unflatten(0, (len(pilots), -1)).diff(dim=1) != 0).any() for each in contents)
        if calibration is not None:
            flat, operator = calibration.equalised(flat, None), operator.with_gains(calibration(flat))
        noise = flat.noise_variance if flat.noise_variance is not None and flat.noise_variance.any() else None
        each = Observation.of(system, Pilots(flat.y, flat.front_end.using(operator), noise))
        estimate = solve(Series.of(each, system.times, system.ports, changing)).as_listed(system)
        if calibration is None:
            return estimate
        factors = calibration.factors(flat)
        variance = None if estimate.error_variance is None else estimate.error_variance * power(factors.detach())
        return replace(estimate, h=estimate.h * factors, error_variance=variance)

    return with_missing_cells(pilots, holes, once)


def _each_snapshot(estimate: Estimate) -> Estimate:
    """`estimate` with every snapshot as a trial."""
    count = estimate.h.shape[1]
    own = {"h": estimate.h, "error_variance": estimate.error_variance}
    own["gain"] = None if estimate.gain is None else estimate.gain.transpose(1, 2)
    shared = replace(estimate, h=estimate.h[:, 0, :0], gain=None, error_variance=None)
    flat = {name: value.flatten(0, 1) for name, value in own.items() if value is not None}
    return replace(shared.map(lambda values: values.repeat_interleave(count, 0)), **flat)


def _on_all_subcarriers(estimate: Estimate, system: System, measured: System, kept: np.ndarray) -> Estimate:
    shape = estimate.h.shape[:2]
    full = on_full_grid(_each_snapshot(estimate), system.one_snapshot, measured.one_snapshot, kept)
    return replace(
        full[:: shape[1]],
        h=full.h.unflatten(0, shape),
        gain=None if full.gain is None else full.gain.unflatten(0, shape).transpose(1, 2),
        error_variance=None if full.error_variance is None else full.error_variance.unflatten(0, shape),
    )


def _on_all_snapshots(estimate: Estimate, system: System, snapshots: np.ndarray) -> Estimate:
    """Paths turn on with their Doppler shifts, and the rest is `predicted`. A port without pilots stays zero."""
    device, times, ports = estimate.h.device, system.times - system.times[0], system.ports
    measured = torch.tensor(np.isin(np.arange(len(times)), snapshots), device=device).expand(len(estimate.h), -1)

    def spread(values: Tensor) -> Tensor:
        whole = values.new_zeros(len(values), len(times), *values.shape[2:])
        return whole.index_copy(1, torch.tensor(snapshots, device=device), values)

    paths, gain = spread(torch.zeros_like(estimate.h)), None
    if estimate.gain is not None and estimate.doppler is not None:
        turn = phasor(
            2
            * torch.pi
            * estimate.doppler.nan_to_num(0).double()[:, None]
            * torch.tensor(times, device=device)[:, None]
        )
        turn = turn.to(estimate.gain)[..., None]
        gain = (
            between_neighbours(system, spread(estimate.gain.transpose(1, 2)) * turn.conj(), measured) * turn
        ).transpose(1, 2)
        if gain.shape[1]:
            each = _each_snapshot(replace(estimate, h=paths, gain=gain, error_variance=None))
            assert each.gain is not None
            paths = sum_of_paths(each, each.gain, system.one_snapshot).view_as(paths)
            if len(snapshots) == 2 and estimate.diffuse_share is not None:
                # Two snapshots do not tell a path's Doppler shift from those of the rays around it.
                paths = paths * (estimate.diffuse_share == 0)[:, None, None, None]
    rest, added = (
        spread(estimate.h) - paths * measured[..., None, None],
        torch.zeros(measured.shape, dtype=torch.float64, device=device),
    )
    for port in np.unique(ports):
        given, wanted = (
            np.intersect1d(np.flatnonzero(ports == port), snapshots),
            np.setdiff1d(np.flatnonzero(ports == port), snapshots),
        )
        if len(given) and len(wanted):
            filled, added[:, wanted.tolist()] = predicted(system, rest[:, given.tolist()], times[given], times[wanted])
            rest = rest.index_copy(1, torch.tensor(wanted, device=device), filled)
        elif len(wanted):
            added[:, wanted.tolist()] = power(estimate.h.detach().to(torch.complex128)).mean((1, 2, 3))[:, None]
            warnings.warn(
                "A port has no pilots, so its part of h is zero; send pilots from every port.",
                InputWarning,
                stacklevel=2,
            )
    h, variance, nmse = paths + rest, estimate.error_variance, estimate.predicted_nmse
    if variance is not None:
        variance = between_neighbours(system, spread(variance), measured) + added[..., None, None]
    if nmse is not None:
        size = power(h.detach().to(torch.complex128)).mean((1, 2, 3)) + added.mean(1)
        nmse = (nmse + (added.mean(1) / size).nan_to_num(0).to(nmse)).clamp_max(1)
    return replace(estimate, h=h, gain=gain, error_variance=variance, predicted_nmse=nmse)
