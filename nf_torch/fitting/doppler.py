"""A path's gain over the snapshots: one number times a tone over time and over the user's array, as far as that holds.

    a(s) = a₀ exp(j (ω·s + φ(s) + θ(t))) + deviations

s holds a snapshot's time and its port's place. ω is the Doppler shift and the direction at the user, φ the phase that a
source's known track adds, and θ the phase of a packet, which all paths share. Each deviation, such as a port's own gain
or fading, is kept as far as it stands out from the noise.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.fit import Fit, polarisation_of
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.physics.snapshots import doppler_grid
from nf_torch.tensors import Batch, energy, phasor, power, safe_divisor

# Newton's steps from the strongest tone on the grid.
STEPS = 3
# A slow change of the gain is kept from this many times the variance that noise gives it.
SIGNIFICANT = 7.0
# The cost, in noise variances, of each complex number that is fitted, when two models of the gains are compared.
PENALTY = 4.0


def coordinates(observation: Observation) -> tuple[np.ndarray, bool]:
    """[snapshots of the grid, axes]: the time in s, then the port's place in m along the main axes of the user's array.

    Only axes along which the observation's snapshots differ are kept, and they count from those snapshots' mean. Also
    returns whether the time is one of them.
    """
    grid, sent = observation.grid, observation.snapshots
    times, places = grid.times - grid.times[sent].mean(), grid.port_offsets - grid.port_offsets[sent].mean(0)
    _, sizes, axes = np.linalg.svd(places[sent], full_matrices=False)
    is_timed = bool(np.ptp(times[sent]) > 0)
    along = places @ axes[sizes > 1e-3 * grid.wavelength].T
    return np.column_stack([*[times] * is_timed, *along.T, times])[:, :-1], is_timed


def _members(labels: np.ndarray) -> np.ndarray:
    """[snapshots, groups]: which of the different rows of `labels` [snapshots, ...] each snapshot has."""
    kinds = np.unique(labels.reshape(len(labels), -1), axis=0, return_inverse=True)[1].ravel()
    return kinds[:, None] == np.arange(kinds.max() + 1)


def _strongest_tone(amplitude: Tensor, along: np.ndarray, groups: np.ndarray) -> Tensor:
    """[trials, paths], in cycles per unit of `along` [snapshots]: the strongest tone in `amplitude` [..., snapshots].

    It adds up in phase within each of the `groups` [snapshots, groups], and in power over them.
    """
    grid, members = doppler_grid(along, 8), amplitude.new_tensor(groups)
    steps, shifts = amplitude.real.new_tensor(along), amplitude.real.new_tensor(grid)

    def at(shift: Tensor, order: int) -> Tensor:
        return (
            amplitude * phasor(-2 * torch.pi * shift[..., None] * steps) * (-2j * torch.pi * steps) ** order
        ) @ members

    tones = phasor(-2 * torch.pi * steps[:, None] * shifts)[:, :, None] * members[:, None]
    shift = shifts[energy((amplitude.detach() @ tones.flatten(1)).unflatten(2, tones.shape[1:])).argmax(2)]
    for _ in range(STEPS if len(grid) > 1 else 0):
        value, slope, bend = (at(shift, order) for order in range(3))
        curvature = -((value.conj() * bend).real + power(slope)).sum(2)
        step = (value.conj() * slope).real.sum(2) / safe_divisor(curvature.abs())
        shift = shift + step.clamp(-grid[1], grid[1])
    return shift


def _basis(places: np.ndarray, ports: np.ndarray) -> tuple[np.ndarray, int]:
    """[snapshots, columns]: a constant, the slow changes over `places` [snapshots, axes], and the ports' own gains.

    Also returns the number of the first two kinds. Columns that the earlier ones span are left out.
    """
    unit = places / np.abs(places).max(0)
    degrees = [degree for degree in (1, 2) if len(places) > 2 * degree]
    axes = [each for degree in degrees for each in combinations_with_replacement(range(unit.shape[1]), degree)]
    slow = np.column_stack([np.ones(len(unit)), *(unit[:, each].prod(1) for each in axes)])
    columns, kept, span = np.column_stack([slow, _members(ports)]), [], np.zeros((len(unit), 0))
    for index, column in enumerate(columns.T):
        new = column - span @ (span.T @ column)
        if np.linalg.norm(new) > 1e-3 * np.linalg.norm(column):
            kept.append(index)
            span = np.column_stack([span, new / np.linalg.norm(new)])
    return columns[:, kept], sum(index < slow.shape[1] for index in kept)


def _james_stein(size: Tensor, count: float) -> Tensor:
    """The share to keep of an energy `size`, in noise variances, that `count` complex numbers hold.

    It is zero up to two standard deviations beyond what noise gives.
    """
    return (1 - (count + 2 * count**0.5) / safe_divisor(size)).clamp_min(0) * (count > 0)


@dataclass(frozen=True)
class _Smoothed(Batch):
    """Gains [trials, paths, snapshots], and each path's Doppler shift and number of complex unknowns."""

    amplitude: Tensor
    doppler: Tensor
    unknowns: Tensor


def _smoothed(observation: Observation, amplitude: Tensor, precision: Tensor) -> _Smoothed:
    """The model of this module without φ and θ, for `amplitude` with this `precision`, [trials, paths, snapshots]."""
    (places, is_timed), count = coordinates(observation), observation.num_snapshots
    places, variance = places[observation.snapshots], 1 / safe_divisor(precision.mean(2, keepdim=True))
    weight, tone, shifts = (precision * variance).clamp_min(1e-6), torch.ones_like(amplitude), []
    for axis, along in enumerate(places.T.round(12)):
        groups = _members(np.column_stack([0 * along, places[:, axis + 1 :].round(9)]))
        shifts.append(_strongest_tone(weight * amplitude * tone.conj(), along, groups))
        tone = tone * phasor(2 * torch.pi * shifts[-1][..., None] * weight.new_tensor(along))

    basis, slow = _basis(places, observation.ports)
    white, steady = (weight / variance).sqrt(), amplitude * tone.conj()
    frame = torch.linalg.qr(white[..., None] * white.new_tensor(basis)).Q.to(amplitude)
    parts = (frame.mH @ (white * steady)[..., None])[..., 0]
    # A slow change in phase and one in amplitude are tested apart, as a source in motion brings only the first.
    phase = safe_divisor(parts[..., :1].detach().sgn())
    changes = torch.view_as_real(parts[..., 1:slow] * phase.conj())
    of_changes = (1 - SIGNIFICANT / 2 / safe_divisor(changes.square())).clamp_min(0)
    of_ports = _james_stein(energy(parts[..., slow:]), basis.shape[1] - slow)[..., None]
    kept = torch.cat(
        [parts[..., :1], torch.view_as_complex(of_changes * changes) * phase, of_ports * parts[..., slow:]], 2
    )
    model, left = ((frame @ each[..., None])[..., 0] / white for each in (kept, parts))
    left, free = steady - left, max(count - basis.shape[1], 0)
    of_left = _james_stein(energy(white * left), free)[..., None]
    # A snapshot that sees the path poorly keeps less of its own deviation.
    own = of_left * weight / safe_divisor(of_left * weight + 1 - of_left)
    unknowns = 1 + places.shape[1] / 2 + (of_changes > 0).sum((2, 3)) / 2
    unknowns = unknowns + (basis.shape[1] - slow) * of_ports[..., 0] + free * of_left[..., 0]
    doppler = shifts[0] if is_timed else torch.full_like(unknowns, torch.nan)
    return _Smoothed((model + own * left) * tone, doppler, unknowns.detach().clamp_max(count))


def _with_packet_phases(observation: Observation, amplitude: Tensor, precision: Tensor, plain: _Smoothed) -> _Smoothed:
    """`plain`, or in the trials that it suits better, the model with a phase θ for each time."""
    packets, used = amplitude.new_tensor(_members(observation.times)), precision.amax(2) > 0
    strength = (precision * power(amplitude.detach())).sum(2)
    is_plain = (plain.unknowns * used).sum(1) < used.sum(1) * (plain.unknowns.new_ones(()) + packets.shape[1] / 3 + 0.5)
    if packets.shape[1] < 3 or is_plain.all():
        return plain
    # The strongest path gives the first phases, on each port relative to that port's first snapshot.
    strongest = amplitude.take_along_dim(strength.argmax(1)[:, None, None], 1)
    ports = _members(observation.ports)
    match = strongest * strongest[..., ports.argmax(0)[ports.argmax(1)].tolist()].conj()
    for _ in range(2):
        turn = safe_divisor((match @ packets).sgn()) @ packets.T
        other = _smoothed(observation, amplitude * turn.conj(), precision)
        match = (precision * amplitude * other.amplitude.conj()).sum(1, keepdim=True)
    shared = (packets.shape[1] - 2) / 2 / used.sum(1, keepdim=True).clamp_min(1)
    other = replace(other, amplitude=other.amplitude * turn, unknowns=other.unknowns + shared)

    def cost(model: _Smoothed) -> Tensor:
        return (precision * power(amplitude - model.amplitude)).sum((1, 2)) + PENALTY * (model.unknowns * used).sum(1)

    wins = cost(other) < cost(plain)
    # Only the differences between the paths' Doppler shifts are then known. Their common part stays as it was.
    common = (plain.doppler - other.doppler).take_along_dim(strength.argmax(1, keepdim=True), 1)
    period = 1 / np.diff(np.unique(observation.times)).min()
    other = replace(other, doppler=(other.doppler + common + period / 2) % period - period / 2)
    return plain.map(lambda old, new: torch.where(wins.view(-1, *[1] * (old.ndim - 1)), new, old), other)


def _with_shared_polarisation(observation: Observation, fit: Fit) -> Fit:
    """`fit` with one polarisation for each path and port."""
    if (own := fit.support.polarisation) is None:
        return fit
    flat, labelled = observation.flat, observation.split(own * energy(fit.gain).sqrt()[..., None]).permute(0, 2, 3, 1)
    members = torch.tensor(_members(observation.ports).T, device=own.device)
    by_port = polarisation_of(labelled[:, None] * members[:, None, None])
    support = replace(fit.support, polarisation=by_port[:, members.int().argmax(0)].flatten(0, 1))
    atoms = flat.atoms(support)
    gain = support.gains.solve(flat.band, atoms, flat.signal, None, flat.weights)
    return replace(fit, support=support, atoms=atoms, gain=gain)


def with_doppler(
    observation: Observation, fit: Fit, level: Tensor, track_phase: Tensor | None = None
) -> tuple[Fit, Tensor, Tensor]:
    """`fit` with each path's gains drawn towards the model of this module, under the disturbance `level` [batch].

    `track_phase` is φ [batch, paths], in rad. Also returns the Doppler shifts [batch, paths] in Hz, and the share
    [batch] of the gains' noise that is left.
    """
    flat, gains, count = observation.flat, fit.support.gains, observation.num_snapshots
    if not isinstance(gains, CoherentGains) or fit.support.slots == 0 or coordinates(observation)[0].shape[1] == 0:
        return fit, torch.full_like(fit.support.inverse_distance, torch.nan), torch.ones_like(level)
    fit = _with_shared_polarisation(observation, fit)
    turn = phasor(torch.zeros_like(gains.delay_m) if track_phase is None else track_phase)
    amplitude = observation.split(gains.amplitudes(flat.band, fit.gain)[:, 0] * turn.conj()).mT.to(torch.complex128)
    # A Φ that changes sees a path better on some snapshots than on others, so each counts by its precision.
    precision = observation.split(energy(fit.central_atoms) * (flat.live_subcarriers / level)[:, None])
    precision = precision.mT.detach().double()
    model = _with_packet_phases(observation, amplitude, precision, _smoothed(observation, amplitude, precision))
    gain = (model.amplitude.mT.flatten(0, 1).to(fit.gain) * turn)[..., None] * gains.signature(flat.band)
    residual = flat.masked(flat.band.subtract(flat.signal, gain, fit.atoms))

    used = fit.support.used[::count]
    share = (model.unknowns * used).sum(1) / used.sum(1).clamp_min(1) / count
    fit = replace(fit, gain=gain, residual=residual, cost=energy(residual, 2))
    return fit, observation.repeated(model.doppler.to(level)), observation.repeated(share.to(level))
