"""Where a run's trials come from: the simulator or a file."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from nf_torch.channels.base import ChannelModel
from nf_torch.channels.paths import Paths
from nf_torch.diagnosis.dataset import DataSet
from nf_torch.errors import UnsupportedInput
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.faults import Faults
from nf_torch.tensors import energy


@dataclass(frozen=True)
class Trials:
    """The trials `start` to `stop - 1`, with as much of their truth as is known.

    Attributes:
        h: [trials, subcarriers, antennas], with any snapshots after the trials.
        position: Of each user, as `Estimate.position` gives it. With snapshots, at the first.
        velocity: [trials, 3] in m/s, as `Estimate.velocity` gives it.
    """

    start: int
    stop: int
    h: Tensor | None
    paths: Paths | None
    position: Tensor | None
    velocity: Tensor | None = None

    def without(self, faults: Faults, pilots: Pilots) -> "Trials":
        """These trials with NaN in `h` on the subcarriers and antennas that `faults` leave out of their `pilots`.

        Both are flat: each snapshot is a trial.
        """
        assert self.h is not None
        unknown = faults.subcarriers[..., None]
        if pilots.front_end.matrix is None:
            unknown = unknown | (pilots.front_end.back_project(faults.measurements[:, None].to(self.h)) != 0)
        return replace(self, h=self.h.flatten(0, -3).masked_fill(unknown, torch.nan).view_as(self.h))


def _with_nulls_unknown(h: Tensor) -> Tensor:
    """A file's channels, with NaN on the subcarriers that are zero at every antenna: guards, which have no truth."""
    if h[..., 0].ne(0).all():
        return h
    nulls = h.eq(0).all(-1, keepdim=True)
    return h.masked_fill(nulls & ~nulls.all(-2, keepdim=True), torch.nan)


@dataclass(frozen=True)
class Source:
    """`num_trials` trials, drawn from a scenario or read from a DataSet.

    Attributes:
        front_end: Simulates the pilots. None if the file brings its own.
        noise_at: Where it adds the noise; see `FrontEnd.observe`.
    """

    system: System
    origin: ChannelModel | DataSet
    front_end: FrontEnd | None
    num_trials: int
    seed: int = 0
    dtype: torch.dtype = torch.complex64
    device: torch.device | str = "cpu"
    stream: str = "evaluation"
    noise_at: str = "measurements"

    @property
    def is_own_truth(self) -> bool:
        """Whether the pilots are simulated from a file's `h`, so that their faults are those of the truth."""
        return self.front_end is not None and isinstance(self.origin, DataSet)

    def trials(self, start: int, stop: int) -> Trials:
        """Draw or read these trials."""
        origin = self.origin
        if isinstance(origin, ChannelModel):
            drawn = origin.draw(
                self.system,
                stop - start,
                self.seed,
                first_trial=start,
                stream=self.stream,
                dtype=self.dtype,
                device=self.device,
            )
            return Trials(start, stop, drawn.h, drawn.paths, drawn.position, drawn.velocity)
        h = (
            _with_nulls_unknown(origin.channels(start, stop, self.dtype)).to(self.device)
            if origin.has_channels
            else None
        )
        position, velocity = (None if each is None else each[start:stop] for each in (origin.position, origin.velocity))
        return Trials(start, stop, h, None, position, velocity)

    def pilots(self, trials: Trials, snr_db: float | None, front_end: FrontEnd | None = None) -> Pilots:
        """The pilots of `trials`, through another `front_end` than the run's if one is given."""
        if self.front_end is None:
            if front_end is not None:
                raise UnsupportedInput("It has its own front end, but the file fixes the pilots.")
            assert isinstance(self.origin, DataSet)
            return self.origin.pilots(trials.start, trials.stop, self.dtype).to(self.device)
        assert trials.h is not None and snr_db is not None
        observe = (front_end or self.front_end).observe
        # A user's own `observe` need not know `noise_at`.
        options = {} if self.noise_at == "measurements" else {"noise_at": self.noise_at}
        h = trials.h if (whole := trials.h.sum().isfinite()) else trials.h.nan_to_num(0, 0, 0)
        pilots = observe(h, snr_db, self.seed, first_trial=trials.start, stream=self.stream, **options)
        if whole:
            return pilots
        # An antenna that is unknown throughout adds nothing to a combiner; any other gap spoils what it reaches.
        unknown = ~trials.h.isfinite().flatten(0, -3)
        if pilots.front_end.matrix is None:
            spoilt = pilots.flat().front_end.operator.at_used(unknown)
        else:
            spoilt = (unknown & ~unknown.all(1, keepdim=True)).any(2, keepdim=True) | unknown.all(2, keepdim=True)
        y = pilots.y.flatten(0, -3).masked_fill(spoilt, torch.nan).view_as(pilots.y)
        return Pilots(y, pilots.front_end, pilots.noise_variance, colour=pilots.colour)

    @cached_property
    def recorded_snr_db(self) -> float | None:
        """The SNR of a file's own pilots, to 0.1 dB, if it has true channels and a noise variance."""
        ratios = []
        for start in range(0, min(self.num_trials, 256), 8):
            trials = self.trials(start, min(start + 8, self.num_trials))
            pilots = self.pilots(trials, None)
            noise = pilots.noise_variance
            if trials.h is None or noise is None:
                return None
            if pilots.colour is not None:  # As if it had entered at the antennas.
                flat = pilots.flat()
                passed = flat.front_end.operator.antenna_power(flat.y).sum(1).expand(len(flat))
                noise = noise * pilots.y.shape[-1] / passed.view(len(pilots), -1).mean(1)
            h = trials.h.flatten(1)
            ratios.append(energy(h.nan_to_num(0, 0, 0).to(torch.complex128)) / h.isfinite().sum(1) / noise)
        ratio = torch.cat(ratios)
        mean = float(ratio[(ratio > 0) & ratio.isfinite()].mean())
        return round(10 * math.log10(mean), 1) if math.isfinite(mean) else None
