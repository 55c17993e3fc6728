"""The diffuse channel of several snapshots, which share one spectrum over delays and beams.

A user's rays keep their directions and delays from one time or port to the next. Only their phases turn. So message
passing runs over Doppler shifts too, and a cell's prior power is read off all snapshots.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from nf_torch.fitting.residuals import POOLS, independent_cells, pooled_power, tapered_taps
from nf_torch.fitting.series import Series, doppler_grid
from nf_torch.fitting.statistics import normal_score
from nf_torch.physics.operators import Selection
from nf_torch.tensors import energy, power, safe_divisor, scaled
from nf_torch.unfolding.denoisers.cluster_gains import cluster_filtered
from nf_torch.unfolding.denoisers.doppler_gains import Tuning, doppler_gains, tuning_network
from nf_torch.unfolding.denoisers.focus import best_chirps
from nf_torch.unfolding.denoisers.subspace_gains import principal_axes, strongest_components, subspace_network
from nf_torch.unfolding.denoisers.taps import ACTIVE_SCORE, BEAM_OVERSAMPLING, OVERSAMPLING, tap_analysis
from nf_torch.unfolding.iterations.oamp import MOST_DIVERGENCE
from nf_torch.unfolding.learned import Correction, log_feature
from nf_torch.unfolding.problem import MOST_SUBCARRIERS, SeriesProblem

TAP_LAYERS, CLUSTER_LAYERS = 10, 3
DAMPING, CLUSTER_DAMPING = 0.7, 0.7
# The cluster layers' share of the answer. Their axes fit some noise, and more of it beyond this number of snapshots.
CLUSTER_SHARE, CLUSTER_SNAPSHOTS = 0.7, 8
# Snapshots are estimated in blocks of at most this number, so the cost grows linearly.
BLOCK_SNAPSHOTS = 16


class JointNetworks(nn.Module):
    """What the unfolded mode learns over snapshots. Untrained, none changes anything.

    Attributes:
        taps: The `Tuning` of each tap in each layer.
        clusters: The gains of the cluster layers.
        result: The cluster layers' share of the answer, and a factor on the predicted error.
        blend: The share of the estimate from single principal components, and a factor on the blend's error.
    """

    def __init__(self) -> None:
        super().__init__()
        self.taps, self.clusters = tuning_network(), subspace_network()
        self.result, self.blend = Correction(inputs=7, outputs=2, width=16), Correction(inputs=7, outputs=2, width=16)


def conditions_of(series: Series) -> list[float]:
    """For the networks, each within [-1, 1]: the share of antennas measured, the snapshots, and whether Φ changes."""
    measured = min(2 / series.flat.sparsity - 1, 1)
    return [measured, min(math.log(series.num_snapshots), 2.5) - 1.5, float(series.changing)]


def _doppler_frame(series: Series, like: Tensor) -> tuple[Tensor, Tensor]:
    """The analysis [cells, snapshots] over Doppler shifts and directions at the user, with unit rows; its inverse."""
    times, ports = series.times - series.times[0], series.ports
    turns = np.fft.fftfreq(2 * (ports.max() + 1) if ports.any() else 1)
    phases = doppler_grid(times, 2)[:, None, None] * times + turns[:, None] * ports
    analysis = np.exp(-2j * np.pi * phases).reshape(-1, len(times))
    # Snapshots that repeat a time and a port, or nearly so, need cells of their own.
    if np.linalg.svd(analysis, compute_uv=False)[[-1]].item() < 0.1 * len(analysis) ** 0.5 or len(analysis) < len(
        times
    ):
        analysis = np.exp(
            -2j * np.pi * np.fft.fftfreq(2 * len(times))[:, None] * np.argsort(np.lexsort((times, ports)))
        )
    left, _, right = np.linalg.svd(analysis, full_matrices=False)
    tight = left @ right
    norms = np.linalg.norm(tight, axis=1, keepdims=True)
    return torch.tensor(tight / norms).to(like), torch.tensor((tight * norms).conj().T).to(like)


def _on_taps(problem: SeriesProblem, network: Correction | None) -> tuple[Tensor, Tensor]:
    """OAMP on the delay taps: x and the extrinsic s, [trials × snapshots, subcarriers, antennas]."""
    series, observation, system = problem.series, problem.observation, problem.system
    trials, count, noise = len(series), series.num_snapshots, series.split(problem.noise)[:, 0]
    profile = series.split(energy(tapered_taps(observation, problem.signal.detach(), OVERSAMPLING))).mean(1)
    tones, analysis = tap_analysis(system, profile)
    signal, variance = (analysis[:, None] @ series.split(problem.signal)).flatten(0, 1), energy(analysis) * noise[:, 0]
    with torch.no_grad():
        runs = series.split(pooled_power(observation, signal, POOLS[0])).mean(1) / safe_divisor(variance)[..., None]
        pools = ((runs.amax(2), POOLS[0]), (runs.mean(2), system.num_antennas))
        scores = (normal_score(mean, count * independent_cells(observation, cells)) for mean, cells in pools)
        active = torch.maximum(*scores) > ACTIVE_SCORE
    if not active.any():
        return problem.zeros(), problem.zeros()
    order = active.argsort(dim=1, descending=True, stable=True)[:, : int(active.sum(1).max())]
    trial, delay = active.nonzero().T
    slot = (active.cumsum(1) - 1)[trial, delay]
    index = torch.where(active, active.flatten().cumsum(0).view_as(active) - 1, len(trial))
    neighbours = index[trial[:, None], (delay[:, None] + torch.tensor([-1, 1], device=trial.device)) % active.shape[1]]
    signal = signal.gather(1, series.repeated(order)[..., None].expand(-1, -1, signal.shape[2]))
    variance = variance.gather(1, order).clamp_min(torch.finfo(noise.dtype).tiny ** 0.5)
    taps = replace(problem, signal=signal, noise=series.repeated(variance)[..., None])

    def gathered(padded: Tensor) -> Tensor:
        return series.split(padded)[trial, :, slot]

    def padded(values: Tensor) -> Tensor:
        empty = values.new_zeros(trials, order.shape[1], *values.shape[1:])
        return empty.index_put((trial, slot), values).transpose(1, 2).flatten(0, 1)

    beams, (forward, backward) = system.array.beams(BEAM_OVERSAMPLING), _doppler_frame(series, signal)
    fields = gathered(taps.back_project(signal)).detach()
    strongest = (principal_axes(fields)[..., -1:].mH @ fields)[:, 0]
    chirps = best_chirps(system, beams, strongest, neighbours)[:, None]
    extrinsic = fields.new_zeros(fields.shape)
    # With every antenna measured, the linear step gives the same in each layer.
    layers = 1 if observation.sparsity == 1 and isinstance(observation.operator, Selection) else TAP_LAYERS
    for left in reversed(range(layers)):
        weighted, level, _ = taps.linear_step(taps.residual(padded(extrinsic)))
        noisy, level = extrinsic + gathered(taps.back_project(weighted)), gathered(level).mean(1, keepdim=True)
        spectrum = beams.analyse(forward @ (noisy * chirps))
        snr = power(spectrum) / level[..., None]
        tuning = Tuning.of(network, snr, [*conditions_of(series), 2 / (1 + left) - 1])
        gain, divergence = doppler_gains(snr, neighbours, trial, trials, tuning)
        estimate = (backward @ beams.synthesize(spectrum * gain)) * chirps.conj()
        alpha = divergence.clamp_max(MOST_DIVERGENCE)[:, None, None]
        damping = (math.log(DAMPING / (1 - DAMPING)) + tuning.damping[..., 0]).sigmoid()
        extrinsic = extrinsic + damping * ((estimate - alpha * noisy) / (1 - alpha) - extrinsic)
    x, tones = padded(estimate), series.repeated(tones.T[order].mT)
    x = x + taps.wiener_of_white_residual(taps.residual(x)) * series.repeated(active.gather(1, order))[..., None]
    return tones @ x, tones @ padded(extrinsic)


def _with_clusters(problem: SeriesProblem, networks: JointNetworks | None) -> tuple[Tensor, Tensor]:
    """The channel [trials × snapshots, subcarriers, antennas], and the energy of each snapshot's error."""
    series, system = problem.series, problem.system
    rest, extrinsic = _on_taps(problem, None if networks is None else networks.taps)
    network, measured = None if networks is None else networks.clusters, 1 / problem.observation.sparsity

    def side_by_side(values: Tensor) -> Tensor:
        return series.split(values).transpose(1, 2).flatten(2)

    axes = series.repeated(strongest_components(side_by_side(rest), side_by_side(problem.signal)))
    components = replace(problem, signal=axes.mH @ problem.signal, noise=problem.noise.expand(-1, axes.shape[2], 1))
    first, extrinsic = axes.mH @ rest, axes.mH @ extrinsic
    estimate = first
    for _ in range(CLUSTER_LAYERS):
        residual = components.residual(extrinsic)
        turn = series.repeated(principal_axes(side_by_side(residual)))
        weighted, level, _ = components.linear_step(turn.mH @ residual)
        deviation = series.pooled(level).sqrt()
        whitening, colouring = turn.mH / deviation, turn * deviation.mT
        noisy = whitening @ extrinsic + problem.back_project(weighted / deviation)
        before = series.split(whitening @ estimate)
        clean, divergence = cluster_filtered(system, series.split(noisy), before, measured, network)
        clean, divergence = clean.flatten(0, 1), series.repeated(divergence)
        identity = torch.eye(divergence.shape[1], dtype=divergence.dtype, device=divergence.device)
        fresh = colouring @ (torch.linalg.inv_ex(identity - divergence).inverse @ (clean - divergence @ noisy))
        estimate, extrinsic = colouring @ clean, extrinsic + CLUSTER_DAMPING * (fresh - extrinsic)
    posterior = (divergence.diagonal(dim1=1, dim2=2).real * level[..., 0]).sum(1).detach() * system.num_antennas
    share = CLUSTER_SHARE * min(CLUSTER_SNAPSHOTS / series.num_snapshots, 1) ** 2
    # The posterior takes the spectrum as known, which is less true where antennas are missing.
    change, error = axes @ (estimate - first), posterior * (2 - measured)
    if networks is None:
        return rest + share * change, error
    noise = problem.noise.flatten() * problem.observation.energy_factor
    energies = (energy(rest, 2) / 30, energy(change, 2), noise * problem.observation.num_values / 10, 100 * noise)
    features = [log_feature(series.pooled(each) / (series.pooled(error) + noise)) for each in energies]
    more, factor = networks.result([*features, *noise.new_tensor(conditions_of(series))]).clamp(-3, 3).T
    return rest + scaled(change, share * (1 + more.tanh())), error * factor.exp()


def joint_rest(series: Series, signal: Tensor, networks: JointNetworks | None = None) -> tuple[Tensor, Tensor]:
    """The rest in `signal` [trials × snapshots, subcarriers, measurements], and each snapshot's error energy.

    Long series are estimated in blocks of neighbouring times, and wide bands in parts.
    """
    index, system = series.index(slice(None)), series.flat.system
    blocks = np.array_split(np.lexsort((series.ports, series.times)), -(-series.num_snapshots // BLOCK_SNAPSHOTS))
    order = torch.tensor(system.offsets.argsort(), device=signal.device)
    rests, errors = [], []
    for block in blocks:
        members = index[:, block.tolist()].flatten()
        part = replace(series, flat=series.flat[members], times=series.times[block], ports=series.ports[block])
        bands = [
            _within_reach(
                SeriesProblem.over(replace(part, flat=part.flat.on(band)), signal[members][:, band]), networks
            )
            for band in order.chunk(-(-len(order) // MOST_SUBCARRIERS))
        ]
        rests.append(part.split(torch.cat([rest for rest, _ in bands], 1)[:, order.argsort()]))
        errors.append(part.split(torch.stack([error for _, error in bands]).sum(0)))
    back = np.concatenate(blocks).argsort().tolist()
    return torch.cat(rests, 1)[:, back].flatten(0, 1), torch.cat(errors, 1)[:, back].flatten()


def _within_reach(problem: SeriesProblem, networks: JointNetworks | None) -> tuple[Tensor, Tensor]:
    return problem.without_guesses(*_with_clusters(problem, networks))
