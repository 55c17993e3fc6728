"""MUSIC over direction and distance."""

from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.errors import UnsupportedInput, check_count
from nf_torch.estimators.baselines.polar_omp import PolarOMP
from nf_torch.estimators.pursuit import PathCount, PathEstimator, estimate_of
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import Fit, fit_gains, noise_ridge
from nf_torch.fitting.interpolation import with_cells_filled
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import energy, phasor, safe_divisor
from nf_torch.unfolding.snapshots import from_single_snapshots

# The singular values of n × p unit noise exceed √n + √p + t with a probability under exp(-t²). This is t.
NOISE_MARGIN = 2.0


class MUSIC(PathEstimator):
    r"""Two-dimensional MUSIC (Schmidt, 1986): the paths are at the peaks over direction and distance of

    .. math::

        \frac{\|\Phi b\|^2}{\|(I - U U^H) \, \Phi b\|^2}, \qquad R = \sum_{s,m} y_{s,m} y_{s,m}^H

    Here b is the steering vector, and U holds the L leading eigenvectors of R. The sum over the subcarriers m and the
    snapshots s is the smoothing: it decorrelates paths that differ in delay or in Doppler shift. If Φ changes between
    snapshots, each is estimated alone. The gains are least squares on each subcarrier.

    Each peak is found on a polar grid, with those before it projected out of U, and is then climbed off the grid. Beam
    squint raises the rank of R, so a second pass runs on pilots without the squint of the first pass's paths.

    Args:
        num_paths: L, or "auto" to count the eigenvalues above those of noise.
        angle_oversampling: Angles in the grid, as a multiple of N. Under 4, two subarrays often give the wrong lobe.
        beta: The coherence parameter of the grid's rings.
        iterations: Gauss-Newton steps from the grid to each peak.
        max_dictionary_mb: A larger grid is refused before it is allocated.
    """

    def __init__(
        self,
        system: System,
        num_paths: PathCount = "auto",
        *,
        angle_oversampling: float = 4,
        beta: float = 1.2,
        iterations: int = 6,
        max_paths: int = 10,
        max_dictionary_mb: float = 2048,
    ) -> None:
        super().__init__(system, num_paths, check_count("max_paths", max_paths))
        self.iterations = check_count("iterations", iterations, 0)
        self.grid = PolarOMP(
            system,
            sampling="nonuniform",
            angle_oversampling=angle_oversampling,
            beta=beta,
            ring_origin="centre",
            far_ring=True,
            max_dictionary_mb=max_dictionary_mb,
        )

    def check(self, pilots: Pilots) -> None:
        super().check(pilots)
        self.grid.check(pilots)
        if self.system.array.polarisations > 1:
            raise UnsupportedInput("MUSIC takes an array of one polarisation; use psigw or dlomp_coherent.")

    def estimate(self, observation: Observation) -> Estimate:
        snapshots = 1 if observation.changing.any() else observation.num_snapshots
        samples, measurements = snapshots * observation.num_subcarriers, observation.num_measurements
        if self.num_paths != "auto" and self.num_paths > min(samples, measurements - 1):
            raise UnsupportedInput(
                f"MUSIC cannot find {self.num_paths} paths in {samples} samples of {measurements} measurements; give "
                "it more subcarriers, or snapshots with the same front end, or lower num_paths."
            )
        flat = with_cells_filled(observation.flat)[0]
        fit = self._fit(flat, flat.signal, snapshots)
        if self.system.beam_squint and observation.num_subcarriers > 1:
            focused = fit.residual + flat.masked(fit.gain.mT @ _carrier_atoms(flat, fit.support)[:, :, 0])
            fit = self._fit(flat, focused, snapshots)
        return from_single_snapshots(observation, estimate_of(flat, fit))

    def _fit(self, flat: Observation, signal: Tensor, snapshots: int) -> Fit:
        """The gains of the peaks of `signal` [batch, subcarriers, P], in which each run of `snapshots` is pooled."""
        first = flat if snapshots == 1 else flat[torch.arange(0, len(flat), snapshots, device=signal.device)]
        support = self._peaks(first, signal.detach().reshape(len(first), -1, signal.shape[2]))
        support = support.map(lambda each: each.repeat_interleave(snapshots, 0))
        return fit_gains(flat, support, noise_ridge(flat, fit_gains(flat, support)))

    def _subspace(self, observation: Observation, samples: Tensor) -> tuple[Tensor, Tensor]:
        """U as rows [trials, slots, P], from `samples` [trials, count, P], and which slots are in use."""
        count, measurements = samples.shape[1:]
        wide = samples.to(torch.complex128)  # The Gram matrix squares the range of the paths' amplitudes.
        values, vectors = torch.linalg.eigh(wide @ wide.mH if count < measurements else wide.mT @ wide.conj())
        values, vectors = values.flip(1).to(observation.scale), vectors.flip(2)
        if self.num_paths == "auto":
            noise = observation.noise_or(values.median(1).values / max(count, measurements))
            used = values > noise[:, None] * (count**0.5 + measurements**0.5 + NOISE_MARGIN) ** 2
            used[:, 0] = True
            slots = min(int(used.sum(1).max()), self.max_paths, max(1, measurements // 3))
        else:
            used, slots = torch.ones_like(values, dtype=torch.bool), self.num_paths
        used = used[:, :slots] & (values[:, :1] > 0)
        rows = vectors[..., :slots].mH @ wide if count < measurements else vectors[..., :slots].mT
        return (_unit(rows) * used[..., None]).to(samples), used

    @torch.no_grad()
    def _peaks(self, observation: Observation, samples: Tensor) -> Support:
        """The spectrum's peaks, [trials, slots]."""
        subspace, used = self._subspace(observation, samples)
        remaining, peaks = subspace, []
        for _ in range(used.shape[1]):
            peaks.append(self._climbed(observation, subspace, self.grid.strongest(observation, remaining)))
            # The part of the subspace that is orthogonal to this peak's atom holds the other peaks.
            along = _unit(_carrier_atoms(observation, peaks[-1])[:, :, 0] @ remaining.mH)
            remaining = remaining - along.mH @ (along @ remaining)
        return replace(Support.cat(peaks, 1), active=None if used.all() else used)

    def _climbed(self, observation: Observation, subspace: Tensor, peak: Support) -> Support:
        """`peak` [trials, 1] moved to the nearest maximum of ‖Uᴴa‖², for the unit vector a along Φ b."""
        system = observation.system

        def height_and_step(peak: Support) -> tuple[Tensor, Tensor]:
            vectors = _carrier_atoms(observation, peak, with_slopes=True)[:, 0]
            vectors = vectors * safe_divisor(energy(vectors[:, :1])).rsqrt()[..., None]
            atom, slopes = vectors[:, :1], vectors[:, 1:]
            slopes = slopes - slopes @ atom.mH @ atom
            inside = atom @ subspace.mH
            height, ascent = energy(inside), (slopes @ subspace.mH @ inside.mH).real
            curvature = (slopes @ slopes.mH).real * height[..., None]
            # The load keeps the step finite where the pilots do not identify a parameter, as ρ at endfire.
            load = 1e-4 * curvature.diagonal(dim1=1, dim2=2) + torch.finfo(height.dtype).eps
            return height[..., None], torch.linalg.solve_ex(curvature + torch.diag_embed(load), ascent).result.mT

        height, step = height_and_step(peak)
        for _ in range(self.iterations):
            target = peak.parameters() + step
            direction = system.array.confined(target[..., :-1].clamp(-1, 1))
            moved = replace(
                peak, direction=direction, inverse_distance=target[..., -1].clamp(0, system.inverse_range[1])
            )
            new_height, new_step = height_and_step(moved)
            higher = new_height > height
            peak = peak.with_parameters(moved.parameters().where(higher, peak.parameters()))
            height, step = new_height.where(higher, height), new_step.where(higher, step / 4)
        return peak


def _unit(rows: Tensor) -> Tensor:
    """`rows` [..., length] at unit norm. Zero rows stay zero."""
    return rows * safe_divisor(energy(rows)).rsqrt()[..., None]


def _carrier_atoms(observation: Observation, support: Support, with_slopes: bool = False) -> Tensor:
    """Φ b at the mean subcarrier, [trials, paths, 1, P]; or with its derivatives by the direction and ρ after it."""
    array, wavenumber = observation.system.array, observation.system.wavenumber
    place = observation.positions[:, None], support.direction, support.inverse_distance
    field = phasor(-wavenumber * array.path_difference(*place))[:, :, None]
    if with_slopes:
        field = torch.cat([field, -1j * wavenumber * array.slopes(*place) * field], 2)
    return observation.operator.combine(field)
