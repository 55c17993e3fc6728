"""Finds the next path on any array: its delay, then its direction from small tiles, then its place on all of them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.estimators.coherent.search.base import Refit, Search, most_inverse_distance
from nf_torch.estimators.coherent.search.combining import Combining
from nf_torch.estimators.coherent.search.tiling import tiling_of
from nf_torch.estimators.coherent.search.zoom import Zoom
from nf_torch.estimators.pursuit import Detection
from nf_torch.fitting.fit import Fit, best_of, better_of, repeated
from nf_torch.fitting.gains import CoherentGains, FreeGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.statistics import noise_peak
from nf_torch.fitting.support import Support
from nf_torch.tensors import inverse_energy, pick, where_true

# The number of the tiles' peaks that are zoomed in on. It grows where the spacing gives each direction aliases.
CANDIDATES = 2
MOST_CANDIDATES = 9
# The `delay_cells` above which one delay holds on part of the array only.
REALIGNED_FROM = 0.4
LOBE_ROUNDS = 4
LOBES_PER_TILE = 6
# The correlation on a module above which paths are fitted on each module alone, and the most paths × modules for that.
CLOSE = 0.4
MOST_PIECES = 32
# In standard normal units, above the largest that noise typically reaches. A false alarm costs only time.
DIRECTION_MARGIN = 0.5


class TileSearch(Search):
    """A noncoherent sum of tiles, then a coherent zoom, then exact atoms on the rivals."""

    @torch.no_grad()
    def __init__(self, observation: Observation, combining: Combining) -> None:
        self.system, self.combining, array = observation.system, combining, observation.system.array
        antennas, seen = observation.operator.antennas, None
        if observation.same_antennas and observation.has_wide_gap().all():
            seen = tuple(antennas[0].tolist())
        self.tiling = tiling = tiling_of(self.system, seen, observation.scale.dtype, observation.y.device)
        self.weights = inverse_energy(
            observation.operator.column_energy(observation.signal, tiling.spectra, tiling.per_tile)
        )
        aliases = math.prod(math.ceil(2 * step / array.wavelength - 0.01) for step in tiling.lattice.steps)
        # A third dimension may be too shallow for the tiles to tell front from back.
        self.candidates = min((CANDIDATES - 1 + aliases) * (1 + (array.dimensions == 3)), MOST_CANDIDATES)
        # The lobes of a sparse array are alike, so each beam of a tile holds only a few that differ.
        places = len(tiling.directions) / 4 * LOBES_PER_TILE ** min(tiling.boxes[0] - 1, 2)
        self.margin = max(math.log(places / observation.num_measurements), 0)
        self.has_lobes = tiling.lattice.count > 1

    @torch.no_grad()
    def find(self, observation: Observation, residual: Tensor, count: int = 1) -> Detection:
        field = self.combining.field(observation, residual, self._strength)
        starts = self._coarse_peaks(observation, field)
        each = repeated(len(observation), starts.shape[1], field.device)
        places = self._zoomed(observation[each], field[each], starts.flatten(0, 1), count)[0]
        found = self._scored(observation, residual, places.reshape(len(field), -1, places.shape[2])).best(count)
        if not self.has_lobes and self.combining.delay_cells(self.system) < REALIGNED_FROM:
            return found
        return self._reread(observation, residual, found.best(1).support, count)

    @torch.no_grad()
    def restarts(self, observation: Observation, fit: Fit, refit: Refit) -> tuple[Tensor, Support]:
        """Each path's lobes are scored again with the other paths taken out, which had pulled it aside."""
        changed, due = torch.zeros_like(fit.cost, dtype=torch.bool), torch.arange(len(fit.cost), device=fit.cost.device)
        if not self.has_lobes:
            return due[:0], fit.support[:0]
        trials, parted = self._from_modules(observation, fit, refit)
        if len(trials):
            changed[trials] = parted.cost < fit.cost[trials]
            fit = better_of(fit, trials, parted)
        support = fit.support
        for _ in range(LOBE_ROUNDS):
            trials, rivals = self._other_lobes(observation, fit)
            if len(trials) == 0:
                break
            observation = observation[trials]
            best = best_of(refit(observation[repeated(len(trials), 2, trials.device)], rivals, None), len(trials))
            wins = where_true(best.cost < fit.cost[trials] - 0.1 * best.given_or_residual_level(observation))
            if len(wins) == 0:
                break
            due, observation, fit = due[trials[wins]], observation[wins], best[wins]
            changed[due], support = True, support.put(due, fit.support)
        return where_true(changed), support[where_true(changed)]

    def sees_direction(self, observation: Observation, noise: Tensor) -> Tensor:
        score = self._coarse(observation, observation.operator.back_project(observation.signal)).flatten(1)
        terms = observation.live_subcarriers * self.tiling.boxes[0]
        return score.amax(1) > noise * noise_peak(terms, math.sqrt(2 * math.log(score.shape[1])) + DIRECTION_MARGIN)

    def _coarse(self, observation: Observation, field: Tensor) -> Tensor:
        """The tiles' summed power [trials, distances, directions] in `field` [trials, rows, antennas]."""
        return self.tiling.summed(self.tiling.spectra(field) * observation.own(self.weights))

    def _strength(self, observation: Observation, fields: Tensor) -> Tensor:
        spectra = self.tiling.spectra(fields.flatten(0, 1)[:, None]).unflatten(0, fields.shape[:2])
        if self.weights.shape[2] > 1:
            spectra = spectra * observation.own(self.weights)[:, None]
        return spectra.amax(-1).sum(-1)

    def _coarse_peaks(self, observation: Observation, field: Tensor) -> Tensor:
        """[trials, candidates, dimensions + 1], each more than a tile's beamwidth from those before it."""
        tiling, (score, rings) = self.tiling, self._coarse(observation, field).max(1)
        peaks = []
        for _ in range(self.candidates):
            best = score.argmax(1)
            direction = tiling.directions[best]
            peaks.append(torch.cat([direction, tiling.inverse_distances[pick(rings, best), None]], 1))
            apart = torch.cdist(direction / tiling.beamwidths, tiling.directions / tiling.beamwidths, p=math.inf)
            score = torch.where(apart < 0.8, -1, score)
        return torch.stack(peaks, 1)

    def _zoomed(self, observation: Observation, field: Tensor, start: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The `count` best places [trials, count, dimensions + 1] around `start`; and their scores over its own."""
        zoom = Zoom.of(self.system, self.tiling, observation.operator, field, start)
        places, scores = zoom.peaks(torch.cat([start[:, None], zoom.lobes()], 1))
        best, order = scores[:, 1:].topk(count)
        return places[:, 1:].gather(1, order[..., None].expand(-1, -1, places.shape[2])), best - scores[:, :1]

    def _seen_from(self, shift: Tensor, direction: Tensor, inverse_distance: Tensor) -> tuple[Tensor, Tensor]:
        """The direction and ρ of the same sources from a point that lies `shift` [dimensions] away."""
        difference = self.system.array.path_difference(shift[None], direction, inverse_distance)
        ratio = (1 + inverse_distance[..., None] * difference).clamp_min(1e-3)
        return ((direction - inverse_distance[..., None] * shift) / ratio).clamp(-1, 1), inverse_distance / ratio[
            ..., 0
        ]

    def _scored(self, observation: Observation, residual: Tensor, places: Tensor) -> Detection:
        direction, inverse_distance = self._seen_from(-self.tiling.centre, places[..., :-1], places[..., -1])
        paths = Support(direction, inverse_distance.clamp_max(most_inverse_distance(self.system)), FreeGains())
        return self.combining.scored(observation, residual, paths)

    def _around(self, observation: Observation, residual: Tensor, path: Support, count: int) -> tuple[Tensor, Tensor]:
        """`_zoomed` around `path` [trials, 1], in the field that follows its delay along the array."""
        direction, inverse_distance = self._seen_from(self.tiling.centre, path.direction, path.inverse_distance)
        start = torch.cat([direction, inverse_distance[..., None]], 2)[:, 0]
        return self._zoomed(observation, self.combining.aligned(observation, residual, path), start, count)

    def _reread(self, observation: Observation, residual: Tensor, path: Support, count: int) -> Detection:
        return self._scored(observation, residual, self._around(observation, residual, path, count)[0]).best(count)

    def _from_modules(self, observation: Observation, fit: Fit, refit: Refit) -> tuple[Tensor, Fit]:
        """For trials whose last path shares a module's beam with another: a fit that starts from each module alone.

        Such a pair has a valley of nearly equal fits, which the lobes cut into local minima. One module has no lobes.
        """
        support, lattice, band = fit.support, self.tiling.lattice, observation.band
        if not isinstance(support.gains, CoherentGains) or support.slots * lattice.count > MOST_PIECES:
            return observation.trials[:0], fit
        module = self.tiling.module
        masks = (module == torch.arange(lattice.count, device=module.device)[:, None]).to(fit.cost)
        steering = support.carrier_steering(self.system)
        overlap = ((steering[:, :-1] * steering[:, -1:].conj()) @ masks.T.to(steering)).abs().sum(2) / len(module)
        trials = where_true((overlap * support.gains.similarity(band)[:, -1, :-1]).amax(1) > CLOSE)
        if len(trials) == 0:
            return trials, fit
        observation, paths = observation[trials], support.slots
        pieces = support[trials].map(lambda values: values.repeat_interleave(lattice.count, 1))
        assert isinstance(pieces.gains, CoherentGains)
        gains = replace(pieces.gains.with_profiles(len(module)), profile=masks.repeat(len(trials), paths, 1))
        apart = refit(observation, replace(pieces, gains=gains), None)

        def by_path(values: Tensor) -> Tensor:
            return values.unflatten(1, (paths, -1)).flatten(0, 1)

        atoms = apart.atoms.transpose(1, 2).unflatten(1, (paths, -1)).flatten(0, 1).transpose(1, 2)
        own = band.synthesize(by_path(apart.gain), atoms)
        start = support[trials].map(lambda values: values.flatten(0, 1)[:, None])
        start = replace(
            start, direction=self.system.array.confined(by_path(apart.support.direction).mean(1, keepdim=True))
        )
        found = self._reread(observation[repeated(len(trials), paths, module.device)], own, start, 1).support
        return trials, refit(observation, found.map(lambda values: values.view(-1, paths, *values.shape[2:])), None)

    def _other_lobes(self, observation: Observation, fit: Fit) -> tuple[Tensor, Support]:
        """The trials in which some path has a better lobe, and two supports for each: all of them moved, and one."""
        count, paths = len(observation), fit.support.slots
        each = repeated(count, paths, fit.cost.device)
        part, alone = observation[each], fit.support.map(lambda values: values.flatten(0, 1)[:, None])
        own = observation.band.synthesize(
            fit.gain.flatten(0, 1)[:, None], fit.atoms.transpose(1, 2).flatten(0, 1)[:, :, None]
        )
        residual = fit.residual[each] + part.masked(own)
        places, gain = self._around(part, residual, alone, 1)
        gain = gain.view(count, paths) / fit.given_or_residual_level(observation)[:, None]
        trials = where_true(gain.amax(1) > 0.1)
        if len(trials) == 0:
            return trials, fit.support[:0]
        moved = self._scored(part, residual, places).support.map(
            lambda values: values.view(count, paths, *values.shape[2:])
        )
        chosen = torch.stack([gain > 0.1, gain == gain.amax(1, keepdim=True)], 1)[trials].flatten(0, 1)
        twice = trials.repeat_interleave(2)
        rivals = fit.support[twice].map(
            lambda old, new: torch.where(chosen.view(*chosen.shape, *[1] * (old.ndim - 2)), new, old), moved[twice]
        )
        return trials, rivals
