"""The baselines: simultaneous OMP over a stored dictionary of angles and distances."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from nf_torch.errors import UnsupportedInput, check_choice, check_count, check_flag, check_positive
from nf_torch.estimators.baselines import polar_grids
from nf_torch.estimators.baselines.polar_search import PolarSearch, extents
from nf_torch.estimators.baselines.refinement import off_grid
from nf_torch.estimators.pursuit import Detection, PathCount, Pursuit
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.grids import angle_count, angle_grid
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.operators import Operator
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.steering import carrier_steering
from nf_torch.physics.system import System
from nf_torch.tensors import Memo, energy, inverse_energy, principal_axes
from nf_torch.unfolding.base import MEBIBYTE

SAMPLINGS = ("uniform", "nonuniform", "far_field")
# The size of a block of correlations, in complex numbers, chosen to stay in the CPU cache.
BLOCK = 2**20
SIGNALS_PER_BLOCK = 512
# The number of columns that are scored exactly after a search on principal components.
SHORTLIST = 32


@dataclass
class _Tables:
    """What P-OMP keeps between calls for one band, precision and device.

    Attributes:
        dictionary: On a line: u, ρ, and the conjugated columns [columns, antennas].
        measured: What depends on Φ too.
    """

    dictionary: tuple[Tensor, Tensor, Tensor] | None
    measured: Memo[list[Tensor]] = field(default_factory=Memo)


class PolarOMP(Pursuit):
    r"""P-OMP (Cui and Dai, 2022): orthogonal matching pursuit over a dictionary of angles and distances.

    For each path, it picks the column w that best matches the residual pilots z on all subcarriers m:

    .. math::

        \hat{w} = \text{arg} \max_w \frac{\sum_m \left| (\Phi w)^H z_m \right|^2}{\|\Phi w\|^2}

    On a line it stores every column. On other arrays a `PolarSearch` stores a coarse dictionary and refines its best.

    Args:
        sampling: "uniform" (every `distance_step` metres), "nonuniform" (Cui and Dai's rings, with
            the coherence parameter `beta`), or "far_field" (plane waves only).
        angle_oversampling: Angles in the dictionary, as a multiple of N; on other arrays, a factor along each axis.
        ring_origin: Where the nonuniform rings are centred: "first_antenna" or "centre". The
            first is the stronger on two subarrays; on a random combiner they are about equal.
        max_dictionary_mb: A larger dictionary is refused before it is allocated.
        atoms_per_path: It takes this many columns for each of `num_paths` or `max_paths`, and returns each as a path.
            A source between grid points needs several. P-SOMP takes 2.
        iterations: The most Gauss-Newton steps that then move the columns off the grid, as in `Refined` and P-SIGW.
            With `num_paths="auto"` they follow each new column, so that none is spent on the grid's error.
        far_ring: Whether the outermost nonuniform ring holds plane waves, as in Cui and Dai's paper, in place of the
            far end of `system.distance_range`. Refined paths may then leave that range too.
        components: If given, a line's search is faster: this many of the residual's principal components over the
            subcarriers give a shortlist, and only that is scored on all subcarriers.
    """

    def __init__(
        self,
        system: System,
        num_paths: PathCount = "auto",
        *,
        sampling: str = "uniform",
        angle_oversampling: float = 1,
        distance_step: float = 2.0,
        beta: float = 1.2,
        ring_origin: str = "first_antenna",
        max_paths: int = 10,
        max_dictionary_mb: float = 2048,
        atoms_per_path: int = 1,
        iterations: int = 0,
        far_ring: bool = False,
        components: int | None = None,
    ) -> None:
        super().__init__(system, num_paths, max_paths)
        self.atoms_per_path = check_count("atoms_per_path", atoms_per_path)
        self.max_paths *= self.atoms_per_path
        if self.num_paths != "auto":
            self.num_paths *= self.atoms_per_path
        self.iterations = check_count("iterations", iterations, 0)
        self.far_ring = check_flag("far_ring", far_ring)
        self.components = None if components is None else check_count("components", components)
        self.sampling = check_choice("sampling", sampling, SAMPLINGS)
        self.grid_based, self.plane_waves = self.iterations == 0, self.sampling == "far_field"
        self.num_angles = angle_count(system, angle_oversampling)
        self.angle_oversampling = angle_oversampling
        self.distance_step = check_positive("distance_step", distance_step)
        self.beta = check_positive("beta", beta)
        self.ring_origin = check_choice("ring_origin", ring_origin, ("centre", "first_antenna"))
        self.max_dictionary_mb = check_positive("max_dictionary_mb", max_dictionary_mb)
        self._tables: dict[tuple[System, torch.dtype, torch.device], _Tables] = {}

    @cached_property
    def _search(self) -> PolarSearch | None:
        """None on a line."""
        if self.system.is_line:
            return None
        extent = float(extents(self.system).max())
        distances = polar_grids.inverse_distances(self.system, self.sampling, self.distance_step, self.beta, extent)
        if self.far_ring and self.sampling == "nonuniform":
            distances[0] = 0
        return PolarSearch(self.system, self.angle_oversampling, distances)

    @property
    def num_columns(self) -> int:
        """The dictionary's width, without building it."""
        if self._search is not None:
            return self._search.num_directions * len(self._search.inverse_distances)
        if self.sampling == "nonuniform":
            return int(polar_grids.ring_counts(self.system, angle_grid(self.num_angles), self.beta).sum())
        distances = polar_grids.uniform_distances(self.system, self.distance_step) if self.sampling == "uniform" else 1
        return self.num_angles * distances

    def grid(self) -> polar_grids.Grid:
        """u and ρ of every column, on a line."""
        if self._search is not None:
            raise UnsupportedInput("Only on a line is P-OMP's dictionary a grid of angles and distances; use a line.")
        cos_angles = angle_grid(self.num_angles)
        if self.sampling == "uniform":
            return polar_grids.uniform_grid(self.system, cos_angles, self.distance_step)
        if self.sampling == "nonuniform":
            origin = self.system.aperture / 2 if self.ring_origin == "centre" else 0.0
            return polar_grids.nonuniform_grid(self.system, cos_angles, self.beta, origin, self.far_ring)
        return cos_angles, torch.zeros_like(cos_angles)

    def check(self, pilots: Pilots) -> None:
        if isinstance(pilots, Pilots) and self.num_paths != "auto":
            atoms, most = self.num_paths, pilots.front_end.num_measurements
            if atoms // self.atoms_per_path <= most < atoms:
                raise UnsupportedInput(f"{atoms} atoms are more than the {most} measurements; lower atoms_per_path.")
        super().check(pilots)
        rows = self.system.num_antennas + pilots.front_end.num_measurements
        numbers = self.num_columns * rows
        if self._search is not None:
            numbers = self._search.stored_numbers(pilots.whitened().front_end.operator)
        size = numbers * pilots.y.element_size() / MEBIBYTE
        if size > self.max_dictionary_mb:
            raise UnsupportedInput(
                f"The dictionary of {self.num_columns:,} columns needs {size:,.0f} MB, over max_dictionary_mb="
                f"{self.max_dictionary_mb:g}; raise that, lower angle_oversampling, narrow system.distance_range, "
                "or use a DL-OMP estimator."
            )

    def _tables_for(self, y: Tensor) -> _Tables:
        """The tables for pilots like `y`. Another precision or device replaces them."""
        key = (self.system, y.dtype, y.device)
        if key not in self._tables:
            self._tables.clear()
            with torch.inference_mode(False), torch.device("cpu"):
                self._tables[key] = _Tables(self._build(y) if self._search is None else None)
        return self._tables[key]

    def _build(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """u, ρ, and the conjugated columns [columns, antennas]."""
        cos_angle, inverse_distance = (part.to(like.device) for part in self.grid())
        columns = like.new_empty(len(cos_angle), self.system.num_antennas)
        width = max(1, BLOCK // self.system.num_antennas)
        for start in range(0, len(columns), width):
            block = slice(start, start + width)
            columns[block] = carrier_steering(self.system.in_order, cos_angle[block], inverse_distance[block]).conj()
        return cos_angle.to(like.dtype.to_real()), inverse_distance.to(like.dtype.to_real()), columns

    @staticmethod
    def _measure(operator: Operator, columns: Tensor) -> list[Tensor]:
        """For a shared Φ, its conjugated columns at unit norm, [columns, measurements].

        For one Φ per trial, only their inverse energies, [trials, columns].
        """
        if operator.num_trials == 1:
            measured = operator.measure(columns.conj()[None])[0].conj().resolve_conj()
            return [measured.mul_(inverse_energy(energy(measured)[None]).sqrt().T)]
        spectrum = partial(_correlation_power, columns)
        return [inverse_energy(operator.column_energy(columns, spectrum, lambda p: p.sum(1)[:, None]))]

    def detect(self, observation: Observation, fit: Fit) -> Detection:
        return Detection(self.strongest(observation, fit.residual))

    def refit(self, observation: Observation, support: Support) -> Fit:
        if self.iterations and self.num_paths == "auto":
            return off_grid(observation, support, self.iterations, self)
        return super().refit(observation, support)

    def finish(self, observation: Observation, fit: Fit) -> Fit:
        if self.iterations and self.num_paths != "auto":
            return off_grid(observation, fit.support, self.iterations, self)
        return fit

    @torch.no_grad()
    def strongest(self, observation: Observation, residual: Tensor) -> Support:
        """The column, as [trials, 1], that best matches the rows of `residual` [trials, rows, measurements]."""
        operator, tables = observation.operator, self._tables_for(residual)
        if self._search is not None:
            shared = operator if operator.is_shared else None
            inputs = [] if shared is None else shared.contents()
            stored = tables.measured.get(inputs, partial(self._search.columns, shared, residual))
            return self._search.strongest(observation, stored, residual)
        assert tables.dictionary is not None
        cos_angle, inverse_distance, columns = tables.dictionary
        (measured,) = tables.measured.get(operator.contents(), partial(self._measure, operator, columns))
        is_shared, leading = operator.num_trials == 1, residual
        if self.components is not None and residual.shape[1] > self.components:
            leading = principal_axes(residual)[..., -self.components :].mH @ residual
        if is_shared:
            score = _correlation_power(measured, leading)
        else:
            score = _correlation_power(columns, operator.back_project(leading)) * measured
        if leading is residual:
            best = score.argmax(1, keepdim=True)
        else:
            shortlist = score.topk(min(SHORTLIST, score.shape[1])).indices
            atoms = measured[shortlist].conj() if is_shared else operator.measure(columns[shortlist].conj())
            exact = energy(atoms @ residual.mH) * inverse_energy(energy(atoms))
            best = shortlist.gather(1, exact.argmax(1, keepdim=True))
        return Support.on_line(cos_angle[best], inverse_distance[best])

    def stored(self, pilots: Pilots) -> list[Tensor]:
        """The tensors that are kept between calls on such `pilots`."""
        self(pilots)
        return [
            part for each in self._tables.values() for part in (*(each.dictionary or ()), *(each.measured.result or ()))
        ]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_tables": {}}


def _correlation_power(columns: Tensor, signal: Tensor) -> Tensor:
    """Σ_m |columns · signal[t, m]|², [trials, columns], from `signal` [trials, rows, length]."""
    rows, scores = signal.shape[1], []
    for group in signal.resolve_conj().split(max(8, SIGNALS_PER_BLOCK // rows)):
        flat = group.flatten(0, 1).T
        blocks = columns.split(max(256, BLOCK // flat.shape[1]))
        scores.append(torch.cat([energy((block @ flat).view(-1, len(group), rows)) for block in blocks]).T)
    return torch.cat(scores)
