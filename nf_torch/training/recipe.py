"""What training draws, and for how long."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from nf_torch.errors import InputError, check_choice, check_count, check_number, check_positive, check_range
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.limits import MOST_PATHS, MOST_SUBCARRIERS, MOST_TRIALS


@dataclass(frozen=True)
class Recipe:
    """The `training` section of the config; conf/train.yaml describes each key."""

    snr_db: Sequence[float]
    num_paths: Sequence[int]
    num_subcarriers: Sequence[int]
    auto_share: float
    independent_gains_share: float
    groups: int
    group_size: int
    steps_per_epoch: int
    learning_rate: float
    network_learning_rate: float
    patience: int
    validation_snr_db: Sequence[float]
    validation_cases: Sequence[Sequence[int]]
    validation_trials: int
    objective: str = "nmse"
    energy_db: Sequence[float] | None = None
    clustered_share: float = 0.0
    clustered_group_size: int = 16
    front_end_learning_rate: float = 0.05
    link_share: float = 0.0
    loss: Callable[[Estimate, Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        check_choice("training.objective", self.objective, ("nmse", "calibration"))
        if self.loss is not None and (not callable(self.loss) or self.objective != "nmse"):
            raise InputError("training.loss needs objective=nmse, and a _target_ that builds a loss(estimate, h).")
        if self.energy_db is not None:
            check_range("training.energy_db", self.energy_db)
        for name in (
            "groups",
            "group_size",
            "clustered_group_size",
            "steps_per_epoch",
            "patience",
            "validation_trials",
        ):
            check_count(f"training.{name}", getattr(self, name))
        for name in ("learning_rate", "network_learning_rate", "front_end_learning_rate"):
            check_positive(f"training.{name}", getattr(self, name))
        for name in ("auto_share", "independent_gains_share", "clustered_share", "link_share"):
            if not 0 <= check_number(f"training.{name}", getattr(self, name)) <= 1:
                raise InputError(f"training.{name} is {getattr(self, name)}; give a share from 0 to 1.")
        for name in ("snr_db", "validation_snr_db", "num_paths", "num_subcarriers", "validation_cases"):
            values = getattr(self, name)
            if not isinstance(values, list | tuple) or not values:
                raise InputError(f"training.{name} is {values}; give a list with at least one entry.")
            for value in values:
                if name != "validation_cases":
                    (check_number if name.endswith("snr_db") else check_count)(f"training.{name}", value)
                elif (
                    not isinstance(value, list | tuple) or len([check_count(f"training.{name}", n) for n in value]) != 2
                ):
                    raise InputError(f"training.{name} holds {value}; give each case as [subcarriers, paths].")
        self._check_limits()

    def _check_limits(self) -> None:
        """Now, and not at the step that first draws such an entry."""
        for name in ("groups", "group_size", "clustered_group_size", "validation_trials"):
            check_count(f"training.{name}", getattr(self, name), limit=MOST_TRIALS)
        check_count("training.num_paths", max(self.num_paths), limit=MOST_PATHS)
        check_count("training.num_subcarriers", max(self.num_subcarriers), limit=MOST_SUBCARRIERS)
