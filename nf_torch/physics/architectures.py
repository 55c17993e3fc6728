"""The four receiver architectures that the simulator offers."""

import numpy as np
import torch

from nf_torch.errors import InputError, check_count, check_flag
from nf_torch.physics.draws import Draws
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.limits import check_trial_size
from nf_torch.physics.system import System

MOST_BITS = 16


class _Default(int):
    """A number that the caller did not choose."""


DEFAULT_MEASUREMENTS: int = _Default(128)


def check_measurements(system: System, num_measurements: int) -> int:
    """`num_measurements`, if the array has as many antennas. On a smaller array, the default becomes half of them."""
    if isinstance(num_measurements, _Default) and num_measurements > system.num_antennas:
        return min(max(system.num_antennas // 4 * 2, 4), system.num_antennas)  # Two subarrays need 4, 6, 8...
    if check_count("front_end.num_measurements", num_measurements) > system.num_antennas:
        raise InputError(
            f"front_end.num_measurements is {num_measurements}, more than the {system.num_antennas} antennas; "
            f"set it to {system.num_antennas} or less."
        )
    return int(num_measurements)


class TwoSubarrays(FrontEnd):
    """The paper's front end: two runs of P/2 antennas, the first of which starts at antenna 0.

    Args:
        num_measurements: P, even.
        offset: The first antenna of the second run, δ / d. Default: the run ends the array.
    """

    def __init__(self, system: System, num_measurements: int = DEFAULT_MEASUREMENTS, offset: int | None = None) -> None:
        num_measurements = check_measurements(system, num_measurements)
        if num_measurements % 2 or num_measurements < 4:
            raise InputError(
                f"front_end.num_measurements is {num_measurements}; two equal subarrays need an even number from 4 up."
            )
        size = num_measurements // 2
        last = system.num_antennas - size
        offset = last if offset is None else check_count("front_end.offset", offset)
        if not size <= offset <= last:
            raise InputError(f"front_end.offset is {offset}; give {size} to {last}, so that the subarrays fit.")
        mask = torch.zeros(system.num_antennas, dtype=torch.bool)
        mask[:size] = mask[offset : offset + size] = True
        super().__init__(system, antenna_mask=mask)
        self.has_two_subarrays = True  # Also when they touch.


class FullArray(FrontEnd):
    """One RF chain per antenna: Φ = I."""

    def __init__(self, system: System) -> None:
        super().__init__(system, antenna_mask=torch.ones(system.num_antennas))


class _RandomFrontEnd(FrontEnd):
    """Draws its Φ from the seed given to `observe`. The Φ that was used is `Pilots.front_end`."""

    _argument: str
    in_time = True

    def __init__(
        self, system: System, num_measurements: int = DEFAULT_MEASUREMENTS, per_trial: bool = True, in_time: bool = True
    ) -> None:
        num_measurements = check_measurements(system, num_measurements)
        self.in_time = check_flag("front_end.in_time", in_time)
        self.per_trial = check_flag("front_end.per_trial", per_trial)
        self._shape = (num_measurements, system.num_antennas)
        super().__init__(system, **self._draw_all(Draws(seed=0)))

    def _draw(self, generator: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def _draw_all(self, draws: Draws) -> dict[str, np.ndarray]:
        return {self._argument: np.stack([self._draw(generator) for generator in draws.generators("front_end")])}

    def for_draws(self, draws: Draws) -> FrontEnd:
        draws = draws if self.per_trial else Draws(draws.seed)
        times, moments = np.unique(self.system.times, return_inverse=True)
        if self.in_time and len(times) > 1:  # Ports that send at one time share its Φ.
            series = [np.stack([self._draw(each) for _ in times])[moments] for each in draws.generators("front_end")]
            return FrontEnd(self.system, **{self._argument: np.stack(series)})
        drawn = FrontEnd(self.system, **self._draw_all(draws))
        drawn.is_shared = not self.per_trial
        return drawn


class RandomSelection(_RandomFrontEnd):
    """P antennas chosen at random: anew for each trial if `per_trial`, and for each time if `in_time`."""

    _argument = "antenna_mask"

    def _draw(self, generator: np.random.Generator) -> np.ndarray:
        measurements, antennas = self._shape
        return generator.permutation(antennas) < measurements


class Hybrid(_RandomFrontEnd):
    """Random phase shifters of modulus 1/√N: drawn anew for each trial if `per_trial`, and for each time if `in_time`.

    Args:
        bits: Of a phase shifter. 1 gives ±1/√N, and 2 gives QPSK.
        orthonormal: Make the rows orthonormal, as a digital stage behind the phase shifters can.
    """

    _argument = "combiner"

    def __init__(
        self,
        system: System,
        num_measurements: int = DEFAULT_MEASUREMENTS,
        per_trial: bool = True,
        in_time: bool = True,
        bits: int = 1,
        orthonormal: bool = False,
    ) -> None:
        self.orthonormal = check_flag("front_end.orthonormal", orthonormal)
        self.bits = check_count("front_end.bits", bits, limit=MOST_BITS)
        super().__init__(system, num_measurements, per_trial, in_time)

    def _draw(self, generator: np.random.Generator) -> np.ndarray:
        rows = self._phase_shifters(generator)
        return np.linalg.qr(rows.T).Q.T if self.orthonormal else rows

    def _phase_shifters(self, generator: np.random.Generator) -> np.ndarray:
        check_trial_size({"front_end.num_measurements": self._shape[0], "num_antennas": self._shape[1]})
        weight = np.float32(self._shape[1] ** -0.5)
        if self.bits > 1:
            turns = (generator.integers(2**self.bits, size=self._shape) + 0.5) / 2**self.bits
            return np.asarray(weight * np.exp(2j * np.pi * turns), np.complex64)
        return np.where(generator.integers(2, size=self._shape, dtype=bool), weight, -weight)
