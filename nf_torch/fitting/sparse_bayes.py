"""Sparse Bayesian learning on a dictionary, from the covariance of all subcarriers and snapshots."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import UnsupportedInput
from nf_torch.fitting.interpolation import with_cells_filled
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.posterior import WienerFilter
from nf_torch.physics.geometry import length
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import Batch, constant, energy, phasor, power, safe_divisor

ITERATIONS = 30
# The polar grid's finest and coarsest step, in beamwidths. It is as fine as USUAL_ATOMS allow.
FINEST, COARSEST, USUAL_ATOMS = 0.25, 0.75, 4200
# Between the subbands that have atoms of their own, beam squint turns the array's edge by this many radians.
SQUINT_STEP = 0.3
# The most complex numbers in a dictionary, and in the measured atoms of the trials that are worked on at once.
MOST_NUMBERS, CHUNK = 2**26, 2**21
# Every PRUNE_EVERY iterations the weaker half of the atoms is dropped, down to this many for each measurement.
PRUNE_EVERY, KEPT_PER_ROW = 5, 8
# The least noise variance over the pilots' power. It bounds the condition number.
LEAST_NOISE = 1e-5
# This share of the pilots' power is added to K and S in the `misfit`, which would otherwise show the grid's steps.
MISFIT_FLOOR = 0.02


@dataclass(frozen=True)
class PolarAtoms:
    """Steering vectors on a grid of places.

    Attributes:
        atoms: [subbands, antennas, atoms]. Each subband serves an equal run of the subcarriers, by rising frequency.
        direction, inverse_distance: [atoms, dimensions] and [atoms], as in `Support`.
    """

    atoms: Tensor
    direction: Tensor
    inverse_distance: Tensor


def _places(system: System, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Directions `step` beamwidths apart and values of ρ, seen from the array's centre, where the two are uncoupled."""
    extents = np.ptp(system.array.coordinates, axis=0) + system.spacing
    counts = np.ceil(2 * extents / system.wavelength / step).astype(np.int64)
    if len(counts) == 3:  # A Fibonacci lattice covers the sphere evenly.
        index = np.arange(math.ceil(math.pi * counts.max() ** 2))
        height, turn = (2 * index + 1) / len(index) - 1, index * math.pi * (3 - math.sqrt(5))
        directions = np.column_stack([*(np.sqrt(1 - height**2) * each(turn) for each in (np.cos, np.sin)), height])
    else:
        axes = [(2 * np.arange(count) + 1) / count - 1 for count in counts]
        directions = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
        directions = directions[np.linalg.norm(directions, axis=1) <= 1]
    # A step in ρ bends the phase at the array's edge by as much as a step in direction tilts it.
    low, high = system.inverse_range
    rings = math.ceil((high - low) * np.square(extents / 2).sum() / system.wavelength / step)
    return directions, low + (high - low) * (np.arange(rings + 1) / rings if rings > 1 else np.array([0.5]))


def polar_size(system: System) -> tuple[float, int, int]:
    """The default grid's step in beamwidths, its number of atoms, and its subbands."""
    for step in np.linspace(FINEST, COARSEST, 5):
        count = math.prod(map(len, _places(system, step))) * system.array.polarisations
        if count <= USUAL_ATOMS:
            break
    squint = math.pi * np.ptp(system.offsets) * system.aperture / SPEED_OF_LIGHT * system.beam_squint
    return float(step), count, int(np.clip(math.ceil(squint / SQUINT_STEP), 1, system.num_subcarriers))


def subband_of(system: System, subbands: int) -> np.ndarray:
    """[subcarriers]: which of so many equal runs each lies in."""
    return system.offsets.argsort().argsort() * subbands // system.num_subcarriers


@constant
def polar_atoms(system: System, dtype: torch.dtype, device: torch.device) -> PolarAtoms:
    """The default dictionary. With several polarisations, each place has an atom for each."""
    step, count, subbands = polar_size(system)
    if count * system.num_antennas * subbands > MOST_NUMBERS:
        raise UnsupportedInput(
            f"sbl's polar dictionary would have {count:,} atoms on {subbands} subbands; narrow system.distance_range, "
            "give a smaller dictionary, or use dlomp_coherent."
        )
    (directions, rings), array = (map(torch.tensor, _places(system, step))), system.array
    direction, inverse_distance = directions.repeat_interleave(len(rings), 0), rings.repeat(len(directions))
    centre = torch.tensor(array.coordinates.mean(0))
    difference = array.path_difference(torch.tensor(array.coordinates) - centre, direction, inverse_distance).T
    members = subband_of(system, subbands)
    offsets = np.bincount(members, system.offsets) / np.bincount(members) * system.beam_squint
    wavenumbers = 2 * math.pi * (system.carrier_frequency + offsets) / SPEED_OF_LIGHT
    labels = torch.tensor(array.labels)[:, None, None] == torch.arange(array.polarisations)
    atoms = torch.stack([(phasor(-each * difference).to(dtype)[..., None] * labels).flatten(1) for each in wavenumbers])
    # From the centre to the reference antenna: the source lies along d + ρ c from there.
    shifted = direction + inverse_distance[:, None] * centre
    ratio = (1 + length(shifted).square() - length(direction).square()).sqrt()
    places = (
        each.repeat_interleave(array.polarisations, 0) for each in (shifted / ratio, inverse_distance / ratio[:, 0])
    )
    return PolarAtoms(atoms.to(device), *(each.to(device, dtype.to_real()) for each in places))


@dataclass(frozen=True)
class SparseFit(Batch):
    """The result of `sparse_bayes`.

    Attributes:
        h: [trials, snapshots, subcarriers, antennas], the posterior mean.
        error: [trials, snapshots], the energy of its expected error over the whole band.
        noise: [trials], the noise variance.
        index, powers: [trials, kept], the atoms that were kept, and their γ.
        misfit: [trials], tr (K⁻¹ S)² / P for the sample covariance S of n columns, less the 1 + P / n that it has if
            the gains are independent.
    """

    h: Tensor
    error: Tensor
    noise: Tensor
    index: Tensor
    powers: Tensor
    misfit: Tensor


def sparse_bayes(observation: Observation, atoms: Tensor, iterations: int = ITERATIONS) -> SparseFit:
    """Learn the powers of `atoms` [subbands, antennas, atoms], as in `PolarAtoms`, in each trial; see `nf.SBL`."""
    observation = with_cells_filled(observation)[0]
    looks = observation.num_snapshots if observation.changing.any() else 1
    size = max(1, CHUNK // (looks * len(atoms) * observation.num_measurements * atoms.shape[2]))
    chunks = torch.arange(len(observation), device=atoms.device).split(size)
    return SparseFit.cat([_fitted(observation[trials], atoms, looks, iterations) for trials in chunks])


def _fitted(observation: Observation, atoms: Tensor, looks: int, iterations: int) -> SparseFit:
    """Each of the `looks` has a Φ, and each subband its atoms. So there is one K for each pair of them, a group."""
    (trials, snapshots, subcarriers, _), subbands = observation.y.shape, len(atoms)
    members = subband_of(observation.system, subbands)
    # [subbands, most subcarriers of one]; shorter ones are padded with a subcarrier of zeros.
    table = np.full((subbands, np.bincount(members).max()), subcarriers)
    for subband in range(subbands):
        table[subband, : (members == subband).sum()] = np.flatnonzero(members == subband)
    y = torch.nn.functional.pad(observation.y, (0, 0, 0, 1))[:, :, table.tolist()].unflatten(1, (looks, -1))
    y = y.permute(0, 1, 3, 5, 2, 4).flatten(4).flatten(1, 2)  # [trials, groups, rows, columns]
    operator = observation.operator[torch.arange(0, trials * snapshots, snapshots // looks, device=y.device)]
    measured = operator.measure(atoms.mT.flatten(0, 1).expand(operator.num_trials, -1, -1))
    measured = (
        measured.unflatten(1, (subbands, -1))
        .mT.expand(trials * looks, -1, -1, -1)
        .unflatten(0, (trials, -1))
        .flatten(1, 2)
    )
    columns, live = (y != 0).any(2).sum(2).to(observation.scale), (measured != 0).any(3)
    index, powers, noise = _learned(measured.detach(), y.detach(), columns, live, observation.noise, iterations)

    measured = measured.take_along_dim(index[:, None, None], 3)
    own = atoms[:, :, index].movedim(2, 0).repeat(1, looks, 1, 1)  # [trials, groups, antennas, kept]
    wiener = _filter(measured, powers, noise, live)
    cross = (own * powers[:, None, None]) @ measured.mH
    h = (cross @ wiener.solve(y)).unflatten(1, (looks, subbands)).unflatten(4, (snapshots // looks, -1))
    h = h.permute(0, 1, 4, 2, 5, 3).flatten(3, 4).flatten(1, 2)[:, :, table.ravel().argsort()[:subcarriers].tolist()]
    with torch.no_grad():
        variance = (energy(own.mT) * powers[:, None]).sum(2) - (cross * wiener.solve(cross.mH).mT).real.sum((2, 3))
        error = variance.clamp_min(0).unflatten(1, (looks, -1)).mean(2).expand(-1, snapshots) * subcarriers
        load, count = MISFIT_FLOOR * observation.split(observation.mean_power).mean(1), safe_divisor(live.sum(2))
        sample = y @ y.mH / safe_divisor(columns)[..., None, None] + torch.diag_embed(load[:, None, None] * live)
        loaded = _filter(measured, powers, noise + load, live)
        whitened = loaded.solve(sample)
        # Only the directions above the load vary from sample to sample.
        rank = count - load[:, None] * loaded.inverse.diagonal(dim1=2, dim2=3).real.sum(2)
        misfit = ((whitened * whitened.mT).real.sum((2, 3)) - rank.square() / safe_divisor(columns)) / count - 1
    return SparseFit(h, error, noise, index, powers, misfit.mean(1))


def _filter(measured: Tensor, powers: Tensor, noise: Tensor, live: Tensor) -> WienerFilter:
    return WienerFilter((measured * powers[:, None, None]) @ measured.mH, live / noise[:, None, None])


def _learned(
    measured: Tensor, y: Tensor, columns: Tensor, live: Tensor, given: Tensor, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The kept atoms' indices and powers [trials, kept], and the noise variance [trials]: as `given`, unless NaN."""
    level = safe_divisor(energy(y, 3) / (columns * live.sum(2)).sum(1).clamp_min(1))
    if y.shape[3] > y.shape[2]:
        y = torch.linalg.qr(y.mH, mode="r").R.mH  # Fewer columns with the same y yᴴ.
    noise, sizes = (
        torch.where(given.isnan(), 0.3 * level, given).maximum(LEAST_NOISE * level),
        power(measured).mean((1, 2)),
    )
    powers = (level / safe_divisor(sizes.sum(1)))[:, None].expand_as(sizes)
    index = torch.arange(sizes.shape[1], device=y.device).expand_as(sizes)
    for iteration in range(1, iterations + 1):
        inverse = _filter(measured, powers, noise, live).inverse
        weights, solved = inverse @ y, inverse @ measured
        sensitivity = ((measured.conj() * solved).real.sum(2) * columns[..., None]).sum(1)
        powers = powers * energy(solved.mH @ y).sum(1) / safe_divisor(sensitivity.clamp_min(0))
        trace = (inverse.diagonal(dim1=2, dim2=3).real.sum(2) * columns).sum(1)
        learned = (noise * energy(weights, 3) / safe_divisor(trace)).maximum(LEAST_NOISE * level)
        noise = torch.where(given.isnan(), learned, noise)
        if iteration % PRUNE_EVERY == 0 and powers.shape[1] // 2 >= max(KEPT_PER_ROW * y.shape[2], 256):
            powers, kept = powers.topk(powers.shape[1] // 2)
            index, measured = index.gather(1, kept), measured.take_along_dim(kept[:, None, None], 3)
    return index, powers, noise
