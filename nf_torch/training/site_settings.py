"""The settings of `experiment=site`."""

from collections.abc import Sequence
from dataclasses import dataclass

from nf_torch.errors import InputError, check_count, check_number, check_positive, check_range


@dataclass(frozen=True)
class SiteSettings:
    """The `site` section of the config; conf/train.yaml describes each key."""

    trials: int = 16000
    validation_trials: int = 128
    steps: int = 600
    learning_rate: float = 0.01
    snr_db: Sequence[float] = (-5, 25)
    validation_snr_db: Sequence[float] = (0, 10, 20)

    def __post_init__(self) -> None:
        check_count("site.trials", self.trials, 10)
        check_count("site.validation_trials", self.validation_trials, 2)
        check_count("site.steps", self.steps, 0)
        check_positive("site.learning_rate", self.learning_rate)
        check_range("site.snr_db", self.snr_db)
        if not isinstance(self.validation_snr_db, Sequence) or not self.validation_snr_db:
            raise InputError("site.validation_snr_db is not a list; give one, such as [0,10,20].")
        for snr in self.validation_snr_db:
            check_number("site.validation_snr_db", snr)
