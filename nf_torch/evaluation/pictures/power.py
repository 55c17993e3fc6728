"""Power over direction and delay, from beams that are focused in the near field.

A plane-wave beam smears a near source over many directions. So each direction is focused at several distances, and the
strongest counts. Directions and delays are those at the array's centre, where they depend least on the distance.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nf_torch.evaluation.metrics import Values, to_values
from nf_torch.evaluation.pictures.marks import antenna_places
from nf_torch.fitting.delays import DelayGrid, delay_grid
from nf_torch.physics.geometry import path_difference_at
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import phasor, power

MOST_PRODUCTS = 3e9  # Multiplications for one map. A larger array is shown by a subarray.
NUMBERS_AT_ONCE = 2**20
FEWEST_DIRECTIONS = 49


@dataclass(frozen=True)
class PowerMap:
    """Linear power, as the largest over the axes that are not shown.

    Attributes:
        by_delay: [delays, along].
        by_direction: [up, along].
    """

    by_delay: Values
    by_direction: Values


@dataclass(frozen=True)
class Scan:
    """The beams of some `antennas` [used] of a system."""

    system: System
    antennas: np.ndarray

    @classmethod
    def of(cls, system: System, observed: np.ndarray) -> "Scan":
        """The whole array, or as much as `MOST_PRODUCTS` allows around the most central antenna that is `observed`."""
        places = antenna_places(system)
        off_centre = np.linalg.norm(places - places.mean(0), axis=1)
        middle = places[np.where(observed, off_centre, np.inf).argmin()]
        scan = cls(system, np.linalg.norm(places - middle, axis=1).argsort(kind="stable"))
        while scan._products > MOST_PRODUCTS and len(scan.antennas) > 8:
            scan = cls(system, scan.antennas[: int(0.8 * len(scan.antennas))])
        return scan

    @cached_property
    def centre(self) -> Values:
        """[3], in metres along the array's own axes."""
        places = antenna_places(self.system)[self.antennas]
        return (places.max(0) + places.min(0)) / 2

    @cached_property
    def _places(self) -> Values:
        return antenna_places(self.system)[self.antennas] - self.centre

    @cached_property
    def _radius(self) -> float:
        return float(np.linalg.norm(self._places, axis=1).max())

    @cached_property
    def cosines(self) -> tuple[Values, Values]:
        """The directions' components along the array and up. A line has the one value 0 for the second."""
        dimensions = self.system.array.dimensions
        extents = np.ptp(self._places, axis=0) if dimensions < 3 else np.full(2, 2 * self._radius)
        per_beamwidth = 4 if dimensions == 1 else 2.5
        counts = np.ceil(2 * per_beamwidth * extents[:2] / self.system.wavelength).clip(FEWEST_DIRECTIONS)
        along, up = (np.linspace(-1, 1, int(count)) for count in counts)
        return along, np.zeros(1) if dimensions == 1 else up

    @cached_property
    def _inverse_distances(self) -> Values:
        """From the far field to the nearest distance, in steps of a quarter turn at the array's edge."""
        least = self.system.distance_range[0]  # From the reference antenna, so the centre may be nearer.
        nearest = max(least - float(np.linalg.norm(self.centre)), 0.75 * least, self._radius)
        quarters = 2 * self._radius**2 / nearest / self.system.wavelength
        return np.linspace(0, 1 / nearest, round(quarters) + 1)

    @cached_property
    def _grid(self) -> DelayGrid:
        return delay_grid(self.system, 3, torch.float32, torch.device("cpu"))

    @property
    def delays(self) -> Values:
        """[delays], in seconds."""
        return (self._grid.first + self._grid.step * np.arange(self._grid.count)) / SPEED_OF_LIGHT

    @property
    def period(self) -> float | None:
        """The seconds after which delays repeat, if they do."""
        return None if self._grid.period is None else self._grid.period / SPEED_OF_LIGHT

    @cached_property
    def _sub_bands(self) -> list[np.ndarray]:
        """Subcarriers that are close enough to share their beams, to within a sixteenth of a turn."""
        offsets = self.system.offsets * self.system.beam_squint
        index = np.floor((offsets - offsets.min()) * 8 * self._radius / SPEED_OF_LIGHT)
        return [np.flatnonzero(index == each) for each in np.unique(index)]

    @property
    def _products(self) -> float:
        """The work of one map, in multiplications. A phase counts as 40, and so does a delay."""
        beams = len(self.cosines[0]) * len(self.cosines[1]) * len(self._inverse_distances)
        steering = len(self.antennas) * (self.system.num_subcarriers + 40 * len(self._sub_bands))
        return beams * (steering + self._grid.count * (40 if self._grid.tones is None else len(self._grid.offsets)))

    def maps(self, fields: Tensor) -> list[PowerMap]:
        """One map for each of the `fields` [maps, subcarriers, antennas], which are complex64 and on the CPU."""
        offsets = self.system.offsets
        # A taper across the band keeps a strong path's side lobes from hiding later ones.
        across = (offsets - (offsets.max() + offsets.min()) / 2) / (self.system.occupied_bandwidth or 1)
        fields = fields * torch.tensor(0.6 + 0.4 * np.cos(2 * np.pi * across)).float()[:, None]
        has_signal = fields[..., self.antennas].ne(0).any(1).any(0).numpy()
        fields, places = fields[..., self.antennas[has_signal]], torch.tensor(self._places[has_signal]).float()
        labels = self.system.array.labels[self.antennas[has_signal]]

        along, up = (torch.tensor(each).float() for each in self.cosines)
        cells = (up[:, None].square() + along.square() <= 1 + 1e-6).nonzero()
        by_delay = torch.zeros(len(fields), len(along), self._grid.count)
        by_direction = torch.zeros(len(fields), len(up), len(along))
        sides = (1, -1) if self.system.array.dimensions == 3 else (1,)
        for part in cells.split(max(1, NUMBERS_AT_ONCE // max(len(places), len(fields) * self._grid.count))):
            rows, columns = part.T
            away = (1 - along[columns].square() - up[rows].square()).clamp_min(0).sqrt()
            best = torch.zeros(len(fields), len(part), self._grid.count)
            for side in sides:
                projection = torch.stack([along[columns], up[rows], side * away], 1) @ places.T
                for focus in torch.tensor(self._inverse_distances).float():
                    difference = path_difference_at(projection, places.square().sum(1), focus)
                    best = best.maximum(self._power(fields, difference, labels))
            by_direction[:, rows, columns] = best.amax(2)
            by_delay.scatter_reduce_(1, columns[:, None].expand_as(best), best, "amax")
        return [PowerMap(to_values(one.T), to_values(other)) for one, other in zip(by_delay, by_direction, strict=True)]

    def _power(self, fields: Tensor, difference: Tensor, labels: np.ndarray) -> Tensor:
        """[maps, beams, delays], summed over the polarisations, from rₙ - r [beams, antennas] in metres."""
        system, total = self.system, torch.zeros(())
        for label in np.unique(labels):
            mine = torch.tensor(labels == label)
            field, metres = (fields, difference) if mine.all() else (fields[..., mine], difference[:, mine])
            beams = fields.new_empty(len(fields), len(difference), system.num_subcarriers)
            for band in self._sub_bands:
                frequency = system.carrier_frequency + float(system.offsets[band].mean()) * system.beam_squint
                beams[..., band] = (field[:, band] @ phasor(2 * math.pi * frequency / SPEED_OF_LIGHT * metres).T).mT
            total = total + power(self._grid.transform(beams))
        return total
