"""The stage that estimates what a first estimate left in the pilots, as in RiMAX (Richter, 2005)."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from nf_torch.errors import check_count
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import noise_behind
from nf_torch.fitting.series import Series
from nf_torch.physics.system import System
from nf_torch.tensors import energy, safe_divisor, scaled
from nf_torch.unfolding.denoisers.beam_gains import BeamGains
from nf_torch.unfolding.denoisers.gain_network import GainNetwork
from nf_torch.unfolding.denoisers.subspace_gains import strongest_components
from nf_torch.unfolding.denoisers.taps import OVERSAMPLING, TapProblem
from nf_torch.unfolding.iterations.matrix_oamp import MatrixOAMP
from nf_torch.unfolding.iterations.oamp import OAMP
from nf_torch.unfolding.joint import JointNetworks, conditions_of, joint_rest
from nf_torch.unfolding.learned import Correction, log_feature
from nf_torch.unfolding.problem import Problem
from nf_torch.unfolding.unrolled import MOST_LAYERS, Solution, Unrolled
from nf_torch.unfolding.weak_rows import left_in_weak_rows, noise_factor, weak_rows

SUBSPACE_LAYERS = 2
# Over snapshots, the geometric weight of this stage's error, which is too high, beside the joint one, too low.
OWN_ERROR_SHARE = 0.3


def without_rest(observation: Observation, first: Estimate) -> Estimate:
    """`first` as it is, but with the rest that it leaves out counted in `predicted_nmse`."""
    assert first.predicted_nmse is not None
    h = scaled(first.h.detach(), 1 / safe_divisor(observation.scale))
    residual = observation.y.detach() - observation.operator.measure(h)
    excess = (energy(residual, 2) - observation.num_values * noise_behind(observation, residual)).clamp_min(0)
    error = excess * observation.energy_factor
    predicted = first.predicted_nmse + error / safe_divisor(energy(h, 2) + error)
    return replace(first, predicted_nmse=predicted.clamp_max(1))


class DiffuseStage(Unrolled):
    """OAMP around `BeamGains`, then two layers around the subspace gains.

    That is a Wiener estimate of the residual under its own angle-delay spectrum, which the layers learn as they go.
    It needs only the pilots and a first estimate, so it can follow any estimator.
    """

    leaves_only_noise = True

    def __init__(self, system: System, learned: bool, num_layers: int = 4, width: int = 24) -> None:
        check_count("diffuse_layers", num_layers, limit=MOST_LAYERS)
        check_count("diffuse_width", width, limit=1024)
        super().__init__(system, BeamGains(system), num_layers, OAMP(learned_step=False))
        self.subspace_layers = nn.ModuleList(
            MatrixOAMP(learned, last=depth == SUBSPACE_LAYERS - 1) for depth in range(SUBSPACE_LAYERS)
        )
        # The beam gains' network is held here, under the name and in the place that checkpoints know.
        self.network = GainNetwork(num_layers, width) if learned else None
        self.error_network = Correction(inputs=9, outputs=1) if learned else None
        self.joint_networks = JointNetworks() if learned else None

    def denoiser_of(self, depth: int) -> BeamGains:
        gains = BeamGains(self.system)
        gains.network = self.network
        return gains

    @torch.no_grad()
    def project(self) -> None:
        for parameter in self.parameters():
            if parameter.ndim == 0:
                parameter.clamp_(min=0)

    def over_series(self, series: Series, signal: Tensor) -> tuple[Tensor, Tensor]:
        """If Φ stays the same, the principal components over the snapshots are single snapshots under white noise.

        This stage's estimate of those errs in other ways than the joint one, so their mean is better than either.
        """
        if series.num_snapshots == 1:
            return super().over_series(series, signal)
        rest, error = joint_rest(series, signal, self.joint_networks)
        if series.changing:
            return rest, error
        rows = series.split(signal).flatten(2)
        powers, axes = torch.linalg.eigh((rows @ rows.mH).detach())
        noise = series.pooled(noise_behind(series.flat, signal))
        components = Problem.of(replace(series.flat, noise=noise), (axes.mH @ rows).view_as(signal))
        own, own_error = self.rest(components, assess=True)
        own = (axes @ series.split(own).flatten(2)).view_as(rest)
        ratio = (series.pooled(own_error) / safe_divisor(error)).clamp_min(1e-3)
        more, factor = error.new_zeros(2, len(error))
        if self.joint_networks is not None:
            snr = series.repeated(powers[:, -2:]) / safe_divisor(noise * series.flat.num_values)[:, None]
            apart = series.pooled(energy(own - rest, 2)) / safe_divisor(series.pooled(error))
            features = [log_feature(each) for each in (ratio, apart, *(snr - 1).T, error / safe_divisor(100 * noise))]
            more, factor = self.joint_networks.blend([*features, *noise.new_tensor(conditions_of(series)[:2])]).T
        # The blend must not pull on the errors that its parts predict.
        error = (error * ratio**OWN_ERROR_SHARE).detach() * factor.clamp(-3, 3).exp()
        return rest + scaled(own - rest, (2 * more).sigmoid()), error

    def solve(self, problem: Problem, assess: bool) -> tuple[Tensor, Tensor]:
        rest, energies = super().solve(problem, assess)
        operator, row_energy, noise = problem.observation.operator, problem.row_energy[:, 0], problem.noise.flatten()
        error = self._error(problem.observation, energies, noise)
        if weak_rows(row_energy).any():
            rest = rest + left_in_weak_rows(operator, row_energy, problem.residual(rest), noise)
            error = error * noise_factor(operator, row_energy, rest, noise)
        return rest, error

    def solve_band(self, problem: Problem, assess: bool) -> tuple[Tensor, Tensor]:
        """The rest [trials, subcarriers, antennas], and its `_energies`."""
        solution = self.iterate(problem)
        taps = solution.problem
        assert isinstance(taps, TapProblem)
        if solution.denoise is None:
            return problem.zeros(), problem.noise.new_zeros(len(problem.noise), 5)
        rest, energies = taps.restored(solution.x), _energies(taps, solution)
        if problem.system.num_subcarriers > 1:
            axes = strongest_components(rest, problem.signal)
            components = replace(problem, signal=axes.mH @ problem.signal)
            first, extrinsic = axes.mH @ rest, axes.mH @ taps.over_subcarriers(solution.state)
            estimate = first
            for layer in self.subspace_layers:
                estimate, extrinsic, variance = layer(components, estimate, extrinsic)
            rest = rest + axes @ (estimate - first)
            energies[:, 1] = variance * problem.system.num_antennas
        return rest, energies

    def _error(self, observation: Observation, energies: Tensor, noise: Tensor) -> Tensor:
        """[trials]: the energy that the rest is thought to be off by, from its `_energies` [trials, 5]."""
        samples, unit = observation.num_values, noise * observation.energy_factor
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
def _energies(problem: TapProblem, solution: Solution) -> Tensor:
    """[trials, 5], in the scale of the channel.

    The columns are the posterior variance of the beam gains; that of the subspace gains, which starts as a copy; what
    is unexplained before the layers; what is unexplained after them; and the taps that were left out.
    """
    assert solution.denoise is not None
    posterior = problem.total(solution.denoise.error())
    before, after = (
        problem.total(problem.unexplained_variance(each)) for each in (problem.signal, problem.residual(solution.state))
    )
    left_out = OVERSAMPLING * problem.system.num_antennas * problem.taps.left_out / problem.whole.row_energy.sum((1, 2))
    return torch.stack([posterior, posterior, before, after, left_out], 1)
