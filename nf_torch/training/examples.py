"""The examples to train and validate on. Each depends on the seed and its own index alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor, nn

from nf_torch.channels.base import ChannelModel
from nf_torch.channels.points import Scenario
from nf_torch.diagnosis.dataset import DataSet
from nf_torch.diagnosis.snapshot import one_snapshot
from nf_torch.errors import InputError
from nf_torch.estimators.pursuit import PathCount
from nf_torch.evaluation.sources import Source, Trials
from nf_torch.physics.architectures import FullArray
from nf_torch.physics.draws import Draws
from nf_torch.physics.pilots import Pilots
from nf_torch.training import clustered, links
from nf_torch.training.recipe import Recipe
from nf_torch.unfolding.trained_range import TrainedRange, settings_of

VALIDATION_SHARE = 0.2
FAINT_SHARE = 0.85


@dataclass(frozen=True)
class Group:
    """Trials that share a system and an SNR, so that their mean NMSE means something.

    Attributes:
        h: [trials, subcarriers, antennas] with any snapshots after the trials, if the truth is known.
        num_paths: What the estimator is told.
        snr_db: None for a file's own pilots.
        ideal: Whether the channels are known to be a few point paths.
        observe: Simulates the pilots again, if the front end is being learned.
    """

    pilots: Pilots
    h: Tensor | None
    num_paths: PathCount
    snr_db: float | None
    ideal: bool = True
    observe: Callable[[], Pilots] | None = None

    def current(self) -> "Group":
        """The group behind the front end as it is now."""
        return self if self.observe is None else replace(self, pilots=self.observe().to(self.pilots.y.device))

    @property
    def to_explain(self) -> Pilots:
        """What a calibration works on: the true channels if there are any, else the pilots; one snapshot of each."""
        return one_snapshot(self.pilots if self.h is None else Pilots(self.h, FullArray(self.pilots.front_end.system)))

    def to(self, device: torch.device) -> "Group":
        return replace(self, pilots=self.pilots.to(device), h=None if self.h is None else self.h.to(device))


def _link_group(link: links.Link, generator: np.random.Generator, snr_db: float, size: int) -> Group:
    """A large panel takes fewer trials than `size`, so that all groups cost about the same."""
    return Group(*link.slots(generator, snr_db, size), "auto", snr_db, ideal=False)


@dataclass(frozen=True)
class Examples:
    """Groups drawn from the scenario of `source`, or read from its file, whose last trials validate.

    Attributes:
        num_paths: What estimators are told. None: the true count, or "auto" for a share of the groups.
        varied: Whether the recipe varies the system and the scenario. If not, they are the source's in every group.
            A system with snapshots is never varied.
    """

    source: Source
    recipe: Recipe
    num_paths: PathCount | None = None
    varied: bool = True

    def __post_init__(self) -> None:
        vars(self)["varied"] = self.varied and not self.source.system.snapshot_axis
        if not self._drawn and self.source.num_trials < 2:
            raise InputError("The data file has one trial; training needs at least one more to validate on.")

    @property
    def _drawn(self) -> bool:
        return isinstance(self.source.origin, ChannelModel)

    @property
    def _split(self) -> int:
        """The first trial of a file that is held out."""
        held_out = min(self.recipe.validation_trials, int(VALIDATION_SHARE * self.source.num_trials))
        return self.source.num_trials - max(held_out, 1)

    def _variant(self, subcarriers: int, paths: int, independent_gains: bool = False) -> Source:
        source = self.source
        if not self.varied:
            return source
        assert source.front_end is not None
        system = replace(source.system, num_subcarriers=subcarriers)
        scenario = source.origin
        if isinstance(scenario, Scenario):
            scenario = replace(scenario, num_paths=paths, independent_gains=independent_gains)
        return replace(source, system=system, origin=scenario, front_end=source.front_end.on(system))

    def _pilots(self, source: Source, trials: Trials, snr_db: float | None) -> Pilots:
        pilots = source.pilots(trials, snr_db)
        if self._drawn:
            return pilots.whitened()
        if self.recipe.objective != "nmse":
            return pilots
        # The screening leaves zeros out too, and they keep the loss finite. `nan_to_num` has no complex gradient.
        y = torch.where(pilots.y.isfinite(), pilots.y, 0)
        return Pilots(y, pilots.front_end, pilots.noise_variance, colour=pilots.colour)

    def _group(self, source: Source, start: int, stop: int, snr_db: float | None, num_paths: PathCount) -> Group:
        trials = source.trials(start, stop)
        snr_db = None if source.front_end is None else snr_db
        # A simulated calibration has the pilots alone, as a real one would.
        hidden = self._drawn and self.recipe.objective == "calibration"
        ideal = isinstance(source.origin, Scenario)
        if isinstance(source.origin, Scenario) and num_paths != "auto":
            num_paths = source.origin.num_paths
        num_paths = self.num_paths or (num_paths if ideal else "auto")
        observe = partial(self._pilots, source, trials, snr_db)
        with torch.no_grad():
            pilots = observe()
        learned = isinstance(source.front_end, nn.Module)
        return Group(pilots, None if hidden else trials.h, num_paths, snr_db, ideal, observe if learned else None)

    def training_group(self, index: int) -> Group:
        """The group with this index, counted over the whole run."""
        recipe, size = self.recipe, self.recipe.group_size
        generator = next(Draws(self.source.seed, 1, index, "training").generators("group"))
        snr_db = generator.uniform(min(recipe.snr_db), max(recipe.snr_db))
        if not self._drawn:
            start = int(generator.integers(max(self._split - size, 0) + 1))
            source = replace(self.source, stream="training", seed=int(generator.integers(2**62)))  # Fresh noise.
            return self._group(source, start, min(start + size, self._split), snr_db, "auto")
        if self.varied and recipe.link_share and generator.random() < recipe.link_share:
            return _link_group(links.Link.random(generator), generator, snr_db, size)
        if self.varied and recipe.clustered_share and generator.random() < recipe.clustered_share:
            source = replace(clustered.random_source(self.source, generator), stream="training")
            start, snr_db = index * size, generator.uniform(*clustered.SNR_DB)
            trials = max(2, min(recipe.clustered_group_size, size) // len(source.system.times))
            return self._group(source, start, start + min(trials, size), snr_db, "auto")
        subcarriers, paths = (int(generator.choice(values)) for values in (recipe.num_subcarriers, recipe.num_paths))
        auto, independent = generator.random(2) < np.array([recipe.auto_share, recipe.independent_gains_share])
        if self.varied and recipe.energy_db is not None and generator.random() < FAINT_SHARE:
            assert self.source.front_end is not None
            samples = subcarriers * self.source.front_end.num_measurements
            snr_db = generator.uniform(min(recipe.energy_db), max(recipe.energy_db)) - 10 * np.log10(samples / paths)
        source = replace(self._variant(subcarriers, paths, bool(independent)), stream="training")
        return self._group(source, index * size, (index + 1) * size, snr_db, "auto" if auto else paths)

    @property
    def calibration_trials(self) -> int:
        """How many training trials `calibration_group` offers."""
        return 8 * self.recipe.group_size if self._drawn else self._split

    def calibration_group(self, start: int, stop: int) -> tuple[Group, Tensor | None]:
        """These training trials, and their users' true positions if a file has them."""
        recipe, origin, stop = self.recipe, self.source.origin, min(stop, self.calibration_trials)
        source = self._variant(max(recipe.num_subcarriers), min(recipe.num_paths)) if self._drawn else self.source
        group = self._group(replace(source, stream="training"), start, stop, max(recipe.snr_db), "auto")
        known = origin.position if isinstance(origin, DataSet) else None
        return group, None if known is None else known[start:stop]

    def validation_groups(self) -> list[Group]:
        """The fixed validation set."""
        recipe = self.recipe
        if not self._drawn:
            source = replace(self.source, stream="validation")
            snrs = recipe.validation_snr_db if source.front_end is not None and recipe.objective == "nmse" else [0.0]
            return [self._group(source, self._split, source.num_trials, snr_db, "auto") for snr_db in snrs]
        if self.varied and recipe.link_share:
            generator = next(Draws(self.source.seed, 1, 0, "validation").generators("group"))
            cases = product(links.VALIDATION, recipe.validation_snr_db)
            return [_link_group(link, generator, snr_db, recipe.validation_trials) for link, snr_db in cases]
        groups = [
            self._group(replace(self._variant(m, paths), stream="validation"), 0, recipe.validation_trials, snr, paths)
            for m, paths in recipe.validation_cases[: None if self.varied else 1]
            for snr in recipe.validation_snr_db
        ]
        for source in clustered.validation_sources(self.source) if self.varied and recipe.clustered_share else ():
            source, trials = replace(source, stream="validation"), max(1, recipe.validation_trials // 4)
            groups += [self._group(source, 0, trials, snr, "auto") for snr in clustered.VALIDATION_SNR_DB]
        return groups

    def trained_range(self) -> TrainedRange:
        """What these examples cover."""
        source, recipe = self.source, self.recipe
        seen = settings_of(source.system, source.pilots(source.trials(0, 1), 0).front_end.num_measurements)
        if source.front_end is not None:
            seen["snr_db"] = list(recipe.snr_db)
        if self._drawn and self.varied:
            seen |= {"num_subcarriers": list(recipe.num_subcarriers), "num_paths": list(recipe.num_paths)}
            for name, values in clustered.covered(source.system).items() if recipe.clustered_share else ():
                seen[name] += values
        return TrainedRange({name: (min(values), max(values)) for name, values in seen.items()})
