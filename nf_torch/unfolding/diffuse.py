"""Estimates the diffuse component that a first estimate left in the pilots, as in RiMAX (Richter, 2005)."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from nf_torch.errors import check_count
from nf_torch.fitting.observation import Observation
from nf_torch.physics.operators import Selection
from nf_torch.physics.system import System
from nf_torch.tensors import energy, principal_axes, safe_divisor, scaled, where_true
from nf_torch.unfolding.denoisers.beam_gains import BeamGains
from nf_torch.unfolding.denoisers.doppler_gains import conditions_of, tuning_network
from nf_torch.unfolding.denoisers.gain_network import GainNetwork
from nf_torch.unfolding.denoisers.subspace_gains import (
    SectorGains,
    side_by_side,
    strongest_components,
    subspace_network,
)
from nf_torch.unfolding.denoisers.taps import TapProblem
from nf_torch.unfolding.iterations.matrix_oamp import MatrixOAMP
from nf_torch.unfolding.iterations.oamp import OAMP
from nf_torch.unfolding.learned import Correction, log_feature
from nf_torch.unfolding.problem import Problem
from nf_torch.unfolding.unrolled import MOST_LAYERS, Solved, Unrolled, unroll

SUBSPACE_LAYERS = 2
# Over several snapshots: the layers on the taps, those on the subspaces, and the damping of the latter.
JOINT_TAP_LAYERS, JOINT_SUBSPACE_LAYERS, JOINT_DAMPING = 10, 3, 0.7
# Over S snapshots, the share SUBSPACE_SHARE min(SUBSPACE_SNAPSHOTS / S, 1)² of the subspace layers' change is kept, as
# their principal components also fit some noise.
SUBSPACE_SHARE, SUBSPACE_SNAPSHOTS = 0.7, 8


class JointNetworks(nn.Module):
    """The unfolded mode's networks for several snapshots. Untrained, they change nothing.

    Attributes:
        taps: The `Tuning` of each tap in each layer.
        clusters: The gains of the subspace layers.
        result: The share of those layers' change that is kept, and a factor on the error.
        blend: The share of the estimate from single principal components, and a factor on the error of that mix.
    """

    def __init__(self) -> None:
        super().__init__()
        self.taps, self.clusters = tuning_network(), subspace_network()
        self.result, self.blend = Correction(inputs=7, outputs=2, width=16), Correction(inputs=7, outputs=2, width=16)


class DiffuseStage(Unrolled):
    """OAMP around `BeamGains` on the delay taps, then OAMP around `SectorGains` on the principal components.

    That is a Wiener estimate of the signal under its own angle-delay spectrum, which the layers learn as they go.
    Several snapshots share that spectrum, and take more layers. It needs only pilots, so it can follow any estimator.
    """

    leaves_only_noise = True

    def __init__(self, system: System, learned: bool, num_layers: int = 4, width: int = 24) -> None:
        check_count("diffuse_layers", num_layers, limit=MOST_LAYERS)
        check_count("diffuse_width", width, limit=1024)
        super().__init__(system, BeamGains(system), num_layers, OAMP(learned_step=False))
        self.subspace_layers = nn.ModuleList(
            MatrixOAMP(learned, last=depth == SUBSPACE_LAYERS - 1) for depth in range(SUBSPACE_LAYERS)
        )
        # The denoisers' networks are held here, under the names that checkpoints know.
        self.network = GainNetwork(num_layers, width) if learned else None
        self.error_network = Correction(inputs=9, outputs=1) if learned else None
        self.joint_networks = JointNetworks() if learned else None
        # The layers over snapshots learn no steps, so a tuple keeps them out of the parameters.
        self._joint_layers = (
            OAMP(learned_step=False).requires_grad_(False),
            MatrixOAMP(False, False, JOINT_DAMPING).requires_grad_(False),
        )

    @torch.no_grad()
    def project(self) -> None:
        for parameter in self.parameters():
            if parameter.ndim == 0:
                parameter.clamp_(min=0)

    def _tap_layers(self, observation: Observation) -> list[tuple[nn.Module, BeamGains]]:
        gains = BeamGains(self.system)
        if observation.num_snapshots == 1:
            gains.network = self.network
            return [(layer, gains) for layer in self.layers]
        gains.tuning = None if self.joint_networks is None else self.joint_networks.taps
        # With every antenna measured, the linear step gives the same in each layer.
        is_full = observation.sparsity == 1 and isinstance(observation.operator, Selection)
        return [(self._joint_layers[0], gains)] * (1 if is_full else JOINT_TAP_LAYERS)

    def _subspace_layers(self, observation: Observation) -> list[tuple[nn.Module, SectorGains]]:
        if observation.num_snapshots == 1:
            return [(layer, SectorGains(self.system, layer.network)) for layer in self.subspace_layers]  # type: ignore[arg-type]
        network = None if self.joint_networks is None else self.joint_networks.clusters
        return [(self._joint_layers[1], SectorGains(self.system, network))] * JOINT_SUBSPACE_LAYERS

    def solve_block(self, problem: Problem, assess: bool) -> Solved:
        observation, taps = problem.observation, TapProblem.split(problem)
        x, extrinsic, denoise = unroll(taps, self._tap_layers(observation))
        h, change = taps.restored(x), problem.zeros()
        with torch.no_grad():
            signal = taps.total(taps.unexplained_variance(taps.signal))
            tap_error = refined_error = unpredicted = signal
            if denoise is not None:
                tap_error = refined_error = taps.total(denoise.error())
                unpredicted = taps.total(taps.unexplained_variance(taps.residual(extrinsic)))
        if denoise is not None and observation.num_subcarriers * observation.num_snapshots > 1:
            change, refined_error = self._refined(problem, h, taps.over_subcarriers(extrinsic))
            # OAMP can diverge on few antennas. Drop the change if the residual shows over twice the tap layers' error.
            holds = problem.total(problem.unexplained_variance(problem.residual(h + change))) <= 2 * tap_error
            change, refined_error = scaled(change, holds), refined_error.where(holds, tap_error)
        if observation.num_snapshots > 1:
            share, error = self._joint_share_and_error(problem, h, change, refined_error)
            return Solved(h + scaled(change, share), error)
        error = self._error(problem, tap_error, refined_error, signal, unpredicted, taps.left_out)
        return Solved(h + change, error)

    def _refined(self, problem: Problem, h: Tensor, extrinsic: Tensor) -> tuple[Tensor, Tensor]:
        """The subspace layers' change to `h`, and the energy [batch] of the error that they expect to leave."""
        observation = problem.observation
        axes = strongest_components(*(side_by_side(observation.split(each)) for each in (h, problem.signal)))
        axes = observation.repeated(axes)
        noise = problem.noise.expand(-1, axes.shape[2], 1)
        components = replace(problem, signal=axes.mH @ problem.signal, noise=noise, live_rows=None)
        first = axes.mH @ h
        refined, (_, variance), _ = unroll(
            components, self._subspace_layers(observation), first, (axes.mH @ extrinsic, None)
        )
        whole_band = observation.num_subcarriers / observation.live_subcarriers
        return problem.masked(axes @ (refined - first)), variance * observation.system.num_antennas * whole_band

    def _error(self, problem: Problem, *energies: Tensor) -> Tensor:
        """[trials]: the energy of the error on one snapshot.

        The `energies` are the posterior error after the beam gains and after the subspace gains, the signal, what the
        extrinsic estimate misses of it, and the energy in the taps that were taken for noise.
        """
        observation = problem.observation
        samples, unit = observation.num_values, problem.noise.flatten() * observation.energy_factor
        taps, subspace, signal, unpredicted, left_out = (each.detach() / unit for each in energies)
        gaps, share = observation.gaps().to(unit).mean(1), 1 / observation.sparsity
        # The posterior error assumes a known spectrum, so a share of `unpredicted` is added where antennas are missing.
        # In a gap between subarrays all of the signal is error. The last term is for a component too weak to detect:
        # the noise's energy has the standard deviation √(M P) σ².
        error = (
            (subspace + 0.35 * (1 - share) * unpredicted).lerp(signal, gaps)
            + left_out.clamp_min(0)
            + 0.3 * samples.sqrt()
        )
        if self.error_network is not None:
            ratios = [*(each / error for each in (taps, subspace, signal, unpredicted)), error / samples]
            features = [(each + 1e-2).log().clamp_max(12) / 3 for each in ratios]
            features += [(left_out / error).clamp_min(-1), (error / samples.sqrt()).log().clamp_max(6) / 3]
            error = error * self.error_network([*features, 2 * gaps, error.new_tensor(share)])[:, 0].clamp(-4, 4).exp()
        return error * unit

    def _joint_share_and_error(
        self, problem: Problem, h: Tensor, change: Tensor, posterior: Tensor
    ) -> tuple[Tensor, Tensor]:
        """[batch] each, over several snapshots: the share of the subspace layers' `change` to keep, and the error."""
        observation = problem.observation
        share = torch.full_like(posterior, SUBSPACE_SHARE * min(SUBSPACE_SNAPSHOTS / observation.num_snapshots, 1) ** 2)
        # The posterior error assumes a known spectrum, so it is too low where antennas are missing: scale by 2 - P / N.
        error = posterior * (2 - 1 / observation.sparsity)
        if self.joint_networks is None:
            return share, error
        noise = problem.noise.flatten() * observation.energy_factor
        whole_band = observation.num_subcarriers / observation.live_subcarriers
        energies = (
            energy(h, 2) * whole_band / 30,
            energy(change, 2) * whole_band,
            noise * observation.num_values / 10,
            100 * noise,
        )
        features = [log_feature(observation.pooled(each) / (observation.pooled(error) + noise)) for each in energies]
        conditions = observation.repeated(conditions_of(observation)).T
        more, factor = self.joint_networks.result([*features, *conditions]).clamp(-3, 3).T
        return share * (1 + more.tanh()), error * factor.exp()

    def rest(self, observation: Observation, signal: Tensor) -> Solved:
        """The diffuse component in `signal` [batch, subcarriers, measurements], with the energy of its error.

        If several snapshots have the same Φ, their principal components are single snapshots under white noise, and are
        also estimated one by one. That errs in other ways than the joint estimate, so the two are averaged.
        """
        solved = super().rest(observation, signal)
        if observation.num_snapshots == 1 or len(trials := where_true(~observation.changing)) == 0:
            return solved
        entries = observation.entries(trials)
        return solved.put(entries, self._with_components(observation[trials], signal[entries], solved[entries]))

    def _with_components(self, observation: Observation, signal: Tensor, joint: Solved) -> Solved:
        """The mean of the `joint` estimate and that from single principal components over the snapshots.

        Its error is a^0.7 b^0.3, for their errors a and b. The unfolded mode corrects the weights and the error.
        """
        problem = Problem.of(observation, signal)
        noise = problem.noise.flatten()
        observation = replace(problem.observation, noise=noise[:: problem.snapshots])
        rows = observation.split(problem.signal).flatten(2)
        axes = principal_axes(rows)
        components = axes.mH @ rows
        own = super().rest(observation.flat, components.view_as(problem.signal))
        h = (axes @ observation.split(own.h).flatten(2)).view_as(joint.h)
        ratio = (observation.pooled(own.error) / safe_divisor(joint.error)).clamp_min(1e-3)
        more, factor = noise.new_zeros(2, len(noise))
        if self.joint_networks is not None:
            whole_band = observation.num_subcarriers / observation.live_subcarriers
            strongest = observation.repeated(energy(components[:, -2:].detach()))
            snr = strongest / safe_divisor(noise * observation.num_values)[:, None]
            distance = observation.pooled(energy(h - joint.h, 2) * whole_band)
            apart = distance / safe_divisor(observation.pooled(joint.error))
            relative_error = joint.error / safe_divisor(100 * noise * whole_band)
            features = [log_feature(each) for each in (ratio, apart, *(snr - 1).T, relative_error)]
            conditions = observation.repeated(conditions_of(observation)).T[:2]
            more, factor = self.joint_networks.blend([*features, *conditions]).T
        error = (joint.error * ratio**0.3).detach() * factor.clamp(-3, 3).exp()
        return Solved(joint.h + scaled(h - joint.h, (2 * more).sigmoid()), error)
