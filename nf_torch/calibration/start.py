"""The receivers' phases and timing offsets from pilots of unknown paths, however large they are.

Gradient descent needs the paths to be found first, which phases beyond about 1 rad prevent. But a trial with a dominant
path a has the strongest field v ≈ g ⊙ a, so one such trial gives g up to the wavefront of a.
"""

import numpy as np
import torch
from torch import Tensor

from nf_torch.estimators.coherent.module import CoherentDLOMP
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.response import Calibration
from nf_torch.physics.steering import carrier_steering, path_differences
from nf_torch.physics.system import System
from nf_torch.tensors import energy, normalised, phasor, power, safe_divisor, scaled

ANCHORS = 4
ROUNDS = 3
# The rise in the explained share, as a difference or (for strong noise) a ratio, that a start needs over a plainer one.
MARGIN, CLEAR_GAIN = 0.01, 1.15
# The timing search's step, in rad at the band's edge, and its number of steps to each side.
TIMING_STEP, TIMING_STEPS = 0.4, 32
# The energy that timing offsets must explain, in noise variances per antenna. Chance alone reaches 4.
TIMING_EVIDENCE = 6.0
# The factor by which timing offsets found without paths must raise `field_share`.
FIELD_GAIN = 1.05


def quick_paths(pilots: Pilots, paths: int, calibration: Calibration | None = None) -> Estimate:
    """At most `paths` paths, without revision or a diffuse rest, on an array with this `calibration`."""
    paths = min(paths, max(1, pilots.front_end.num_measurements // 8))
    search = CoherentDLOMP(pilots.front_end.system, paths, revise=False, diffuse=False)
    search.calibration = calibration
    observation = Observation.of(pilots.front_end.system, pilots)
    return observation.restored(search.estimate(observation))


def field_share(y: Tensor, count: int = 1) -> Tensor:
    """[trials]: the share of the energy of `y` [trials, subcarriers, measurements] in `count` singular values."""
    strengths = torch.linalg.svdvals(normalised(y)[0]).square()
    return strengths[:, :count].sum(1) / safe_divisor(strengths.sum(1))


def strongest_row(y: Tensor) -> Tensor:
    """[trials, 1, measurements]: the strongest right singular vector of `y`, by power iteration."""
    y = normalised(y)[0]
    row = y[torch.arange(len(y)), y.abs().sum(2).argmax(1)][:, None]
    for _ in range(8):
        row = normalised(row @ y.mH @ y)[0]
    return row


def strongest_field(pilots: Pilots) -> Tensor:
    """[trials, antennas]: Φᴴ times the `strongest_row` of y."""
    return normalised(pilots.front_end.back_project(strongest_row(pilots.y)))[0][:, 0]


def nominal(pilots: Pilots) -> Calibration:
    """The factor 1 on every antenna."""
    system = pilots.front_end.system
    return Calibration.of(system, pilots.y.new_ones(system.num_antennas))


def aligned(pilots: Pilots) -> Calibration:
    """Timing offsets alone, from each antenna's turn between nearby subcarriers, if that makes the field more coherent.

    Σₘ xₙ(fₘ + Δ) x̄ₙ(fₘ) has the phase -2π Δ (τₙ + the trial's delay), whatever the antenna's own phase is.
    """
    plain, system = nominal(pilots), pilots.front_end.system
    if pilots.front_end.matrix is not None or system.num_subcarriers < 3:
        return plain
    order, lag = system.offsets.argsort(), max(1, system.num_subcarriers // 16)
    across = plain.across(system.offsets[order])
    gaps = across[lag:] - across[:-lag]
    gap = np.sort(gaps)[len(gaps) // 2]
    field = pilots.front_end.back_project(normalised(pilots.y)[0])[:, order.tolist()]
    turns = (field[:, lag:] * field[:, :-lag].conj())[:, np.flatnonzero(abs(gaps - gap) <= gap / 10).tolist()].sum(1)
    turns = (turns * phasor(-turns.sum(1, keepdim=True).angle())).sum(0)
    other = Calibration.of(system, plain(pilots), -turns.angle() / (gap or np.inf))
    return other if field_share(other.equalised(pilots).y).sum() > FIELD_GAIN * field_share(pilots.y).sum() else plain


def anchored(pilots: Pilots, start: Calibration, count: int) -> list[Calibration]:
    """For each of the first trials, `start` with the phases that put its user ahead, in the middle of the range."""
    system, field = pilots.front_end.system, strongest_field(start.equalised(pilots[:count]))
    ahead = carrier_steering(system, field.real.new_zeros(()), field.real.new_tensor(sum(system.inverse_range) / 2))
    return [Calibration.of(system, gains, start.timing) for gains in phasor((field * ahead.conj()).angle())]


def _further_timing(ratios: Tensor, across: Tensor) -> Tensor:
    """[antennas]: the t that maximises |Σₘ zₘ exp(j t xₘ)|, or zeros if chance would do as well.

    From `ratios` z [subcarriers, antennas] at the places `across` x [subcarriers] in the band.
    """
    count = len(across)
    reach = min(TIMING_STEPS, int(torch.pi * (count - 1) / 2 / TIMING_STEP))  # Beyond, the spectrum repeats.
    if count < 3:
        return torch.zeros_like(ratios[0].real)
    steps = TIMING_STEP * torch.arange(-reach, reach + 1).to(across)
    spectrum = power(phasor(steps[:, None] * across) @ ratios) / count
    index = spectrum[1:-1].argmax(0, keepdim=True) + 1
    below, peak, above = (spectrum.gather(0, index + shift)[0] for shift in (-1, 0, 1))
    noise = (energy(ratios.mT) - peak).sum() / (count - 1)
    if (peak - spectrum[reach]).sum() <= TIMING_EVIDENCE * noise:
        return torch.zeros_like(peak)
    vertex = ((above - below) / safe_divisor(4 * peak - 2 * above - 2 * below)).clamp(-1, 1)
    return torch.where(peak > 0, steps[index[0]] + TIMING_STEP * vertex, 0)


@torch.no_grad()
def refitted(pilots: Pilots, start: Calibration, h: Tensor) -> Calibration:
    """The phases and timing offsets that best match G + Σ ā ⊙ Φᴴ (y - Φ h) / Σ |a|² diag ΦᴴΦ, summed over trials.

    `h` = G ⊙ a is an estimate under the factors G of `start`.
    """
    y, peak = normalised(pilots.y)
    h, front_end = scaled(h, 1 / peak).nan_to_num(), pilots.front_end
    slope = (h.conj() * front_end.back_project(y - front_end.measure(h))).sum(0)
    ratios = slope + (power(h) * front_end.operator.antenna_power(y)[:, None]).sum(0)
    across = y.real.new_tensor(start.across(front_end.system.offsets))
    timing = _further_timing(ratios, across)
    gains = start(pilots) * (phasor(across[:, None] * timing) * ratios).sum(0)
    return Calibration.of(front_end.system, phasor(gains.angle()), start.timing + timing)


def true_differences(system: System, position: Tensor) -> Tensor:
    """rₙ - r, [trials, antennas] in metres, of sources at `position`, which is as `Estimate.position` gives it."""
    offset = position if position.shape[1] == 2 else position - position.new_tensor(system.array.origin)
    unit = offset / (distance := offset.norm(dim=1))[:, None]
    direction = unit[:, :1] if position.shape[1] == 2 else system.array.along_axes(unit)
    return path_differences(system, direction, 1 / distance)


def _placed(pilots: Pilots, start: Calibration, position: Tensor) -> Calibration:
    """`start` with the phases that put the users at their true `position`."""
    system = pilots.front_end.system
    wavefronts = phasor(-system.wavenumber * true_differences(system, position)).to(pilots.y)
    ratios = (strongest_field(start.equalised(pilots)) * wavefronts.conj()).nan_to_num()
    return Calibration.of(system, phasor(torch.linalg.svd(ratios, full_matrices=False).Vh[0].angle()), start.timing)


def _explained(estimate: Estimate) -> float:
    assert estimate.explained is not None
    return float(estimate.explained.nanmean())


def _settled(pilots: Pilots, starts: list[Calibration]) -> tuple[float, Calibration]:
    """The best of `starts` after some refits, and the share of the pilots that two paths then explain."""
    fits = [(quick_paths(pilots, 2, start), start) for start in starts]
    estimate, calibration = max(fits, key=lambda fit: _explained(fit[0]))
    for _ in range(ROUNDS):
        calibration = refitted(pilots, calibration, estimate.h)
        estimate = quick_paths(pilots, 2, calibration)
    return _explained(estimate), calibration


@torch.no_grad()
def starting_point(pilots: Pilots, position: Tensor | None = None) -> Calibration:
    """Phases and timing offsets from which calibration converges. The users' true `position` helps, if it is known."""
    timed, plain = aligned(pilots), nominal(pilots)
    others = anchored(pilots, timed, ANCHORS) if position is None else [_placed(pilots, timed, position)]
    best, calibration = _explained(quick_paths(pilots, 2)), plain
    # Zero phases are tried first: an anchor turns all angles, which is needless if the errors are small.
    for starts in ([timed], others):
        share, other = _settled(pilots, starts)
        if share > min(best + MARGIN, CLEAR_GAIN * best):
            best, calibration = share, other
    return calibration
