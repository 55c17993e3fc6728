"""The stage that estimates what a first estimate left in the pilots, as in RiMAX (Richter, 2005)."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import noise_behind
from nf_torch.physics.operators import Operator
from nf_torch.tensors import energy, safe_divisor, scaled
from nf_torch.unfolding.diffuse.focus import best_chirps
from nf_torch.unfolding.diffuse.layers import Messages, Problem, TapLayer, unexplained_variance
from nf_torch.unfolding.diffuse.network import GainNetwork
from nf_torch.unfolding.diffuse.rows import left_in_weak_rows, noise_factor, weak_rows
from nf_torch.unfolding.diffuse.subspace import COMPONENTS, Subspace, SubspaceLayer, principal_axes
from nf_torch.unfolding.diffuse.taps import Taps
from nf_torch.unfolding.learned import Correction

TAP_LAYERS = 4
SUBSPACE_LAYERS = 2
BEAM_OVERSAMPLING = 2
# The taps of wider bands are found in parts, as their cost grows with the cube of the subcarriers.
MOST_SUBCARRIERS = 512


def _returned(operator: Operator, row_energy: Tensor, residual: Tensor, noise: Tensor) -> Tensor:
    """Φᴴ v (v ΦΦᴴ + σ²)⁻¹ e: the Wiener estimate of a white rest of variance v, for e [trials, rows, measurements].

    It keeps an estimate from being worse than the pilots. `row_energy` is [trials, P], and `noise` [trials, rows].
    """
    variance = unexplained_variance(residual, row_energy[:, None], noise)[..., None]
    return operator.back_project(residual * (variance / (row_energy[:, None] * variance + noise[..., None])))


def without_rest(observation: Observation, first: Estimate) -> Estimate:
    """`first` as it is, but with the rest that it leaves out counted in `predicted_nmse`."""
    assert first.predicted_nmse is not None
    h = scaled(first.h.detach(), 1 / safe_divisor(observation.scale))
    residual = observation.y.detach() - observation.operator.measure(h)
    excess = (energy(residual, 2) - residual[0].numel() * noise_behind(observation, residual)).clamp_min(0)
    error = excess * observation.energy_factor
    return replace(
        first, predicted_nmse=(first.predicted_nmse + error / safe_divisor(energy(h, 2) + error)).clamp_max(1)
    )


class DiffuseStage(nn.Module):
    """A Wiener estimate of the residual under its own angle-delay spectrum, which the layers learn as they go.

    It needs only the pilots and a first estimate, so it can follow any estimator.
    """

    def __init__(self, learned: bool) -> None:
        super().__init__()
        self.layers = nn.ModuleList(TapLayer() for _ in range(TAP_LAYERS))
        self.subspace_layers = nn.ModuleList(
            SubspaceLayer(learned, last=depth == SUBSPACE_LAYERS - 1) for depth in range(SUBSPACE_LAYERS)
        )
        self.network = GainNetwork(TAP_LAYERS) if learned else None
        self.error_network = Correction(inputs=9, outputs=1) if learned else None

    def forward(self, observation: Observation, first: Estimate) -> Estimate:
        """`first` plus the rest, for trials whose residual holds more than noise."""
        h = scaled(first.h, 1 / safe_divisor(observation.scale))
        residual = observation.y - observation.operator.measure(h)
        noise = noise_behind(observation, residual)
        operator, residual, row_energy = observation.operator.orthogonalised(residual)
        observation = replace(observation, front_end=observation.front_end.using(operator))
        row_energy = row_energy.expand(len(noise), -1)

        order = torch.tensor(observation.system.offsets.argsort(), device=noise.device)
        parts = order.chunk(-(-len(order) // MOST_SUBCARRIERS))
        rests, errors = zip(
            *(self._rest(observation.on(part), residual[:, part], row_energy, noise) for part in parts), strict=True
        )
        rest = torch.cat(rests, 1)[:, order.argsort()]
        error = self._error(observation, torch.stack(errors).sum(0), noise)
        if weak_rows(row_energy).any():
            rest = rest + left_in_weak_rows(operator, row_energy, residual - operator.measure(rest), noise)
            error = error * noise_factor(operator, row_energy, rest, noise)
        h = h + rest
        total = energy(h, 2)
        predicted = error / safe_divisor(total.detach() + error)
        return replace(
            first,
            h=scaled(h, observation.scale),
            noise_variance=None if first.noise_variance is None else noise.double() * observation.scale.double() ** 2,
            predicted_nmse=None
            if first.predicted_nmse is None
            else (first.predicted_nmse.detach() + predicted).clamp_max(1),
            diffuse_share=None if first.diffuse_share is None else (energy(rest, 2) / safe_divisor(total)).clamp_max(1),
        )

    def _rest(
        self, observation: Observation, residual: Tensor, row_energy: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The rest [trials, subcarriers, antennas], and its `_energies`."""
        system, operator, taps = observation.system, observation.operator, Taps.of(observation, residual, noise)
        if len(taps.trial) == 0:
            return residual.new_zeros(*residual.shape[:2], system.num_antennas), noise.new_zeros(len(noise), 5)
        gaps = observation.gaps().to(noise).mean(1).expand_as(noise)
        conditions = torch.stack([torch.full_like(gaps, 1 / observation.sparsity), 2 * gaps], 1)[taps.trial]
        beams = system.array.beams(BEAM_OVERSAMPLING)
        chirps = best_chirps(system, beams, taps.active(operator.back_project(taps.signal)), taps.neighbours)
        problem = Problem(operator, beams, taps, row_energy[taps.trial], taps.active(taps.noise), conditions, chirps)
        nothing = residual.new_zeros(len(taps.trial), system.num_antennas)
        messages = Messages(nothing, nothing, problem.noise)
        for depth, layer in enumerate(self.layers):
            messages = layer(problem, messages, self.network, depth)
        fields = taps.padded(messages.estimate)
        fields = fields + _returned(operator, row_energy, taps.padded(problem.residual(messages.estimate)), taps.noise)
        rest, energies = taps.tones @ fields, _energies(problem, messages, row_energy)
        if system.num_subcarriers > 1:
            # A trace of the residual settles the directions that the estimate leaves empty.
            axes = principal_axes(torch.cat([rest, 0.01 * residual], 2))[..., -COMPONENTS:]
            subspace = Subspace(operator, beams, axes.mH @ residual, row_energy, noise)
            first, extrinsic = axes.mH @ rest, axes.mH @ taps.tones @ taps.padded(messages.extrinsic)
            estimate = first
            for layer in self.subspace_layers:
                estimate, extrinsic, variance = layer(subspace, estimate, extrinsic)
            rest = rest + axes @ (estimate - first)
            energies[:, 1] = variance * system.num_antennas
        return rest, energies

    def _error(self, observation: Observation, energies: Tensor, noise: Tensor) -> Tensor:
        """[trials]: the energy that the rest is thought to be off by, from its `_energies` [trials, 5]."""
        samples, unit = observation.y[0].numel(), noise * observation.energy_factor
        taps, subspace, before, after, left_out = (energies / unit[:, None]).unbind(1)
        gaps, share = observation.gaps().to(unit).mean(1), 1 / observation.sparsity
        # The posterior takes the spectrum as known. Where antennas are missing, what is left unexplained adds to it.
        error = (subspace + 0.35 * (1 - share) * after).lerp(before, gaps) + left_out.clamp_min(0) + 0.3 * samples**0.5
        if self.error_network is not None:
            ratios = [*(each / error for each in (taps, subspace, before, after)), error / samples]
            features = [(each + 1e-2).log().clamp_max(12) / 3 for each in ratios]
            features += [(left_out / error).clamp_min(-1), (error / samples**0.5).log().clamp_max(6) / 3]
            error = error * self.error_network([*features, 2 * gaps, error.new_tensor(share)])[:, 0].clamp(-4, 4).exp()
        return error * unit


@torch.no_grad()
def _energies(problem: Problem, messages: Messages, row_energy: Tensor) -> Tensor:
    """[trials, 5]: what tells of the error, in the scale of the channel.

    Those are the posterior variance, twice, since a later layer has its own; what is unexplained before and after
    the layers; and the taps that were left out.
    """
    taps = problem.taps
    before, after = (
        unexplained_variance(each, problem.row_energy, problem.noise)
        for each in (taps.active(taps.signal), problem.residual(messages.extrinsic))
    )
    sums = taps.padded(torch.stack([messages.error, messages.error, before, after], 1)).sum(1)
    # Neighbouring taps overlap, so their energies add up to about half of the channel's.
    return 2 * messages.estimate.shape[1] * torch.cat([sums, (taps.left_out / row_energy.sum(1))[:, None]], 1)
