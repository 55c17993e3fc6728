"""Scores our estimators on the law of a published one, under that law's noise convention."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError, check_choice, check_number
from nf_torch.evaluation.metrics import decibels, interval_db, nmse, to_values
from nf_torch.evaluation.runner import Advance
from nf_torch.evaluation.sources import Source
from nf_torch.files.results import Outcome, Row
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import power

# "fixed": the noise variance is 1 / SNR in all trials. "per_trial": it is each channel's mean power over the SNR.
NOISE_CONVENTIONS = ("fixed", "per_trial")
# The column of ours that each metric of a peer is compared with. An unconfirmed one gets the mean of the ratios, which
# is usually the higher.
METRICS = {"mean_of_ratios": "nmse_db", "total_over_total": "total_nmse_db", "unconfirmed": "nmse_db"}
TRIALS_AT_ONCE = 64


@dataclass(frozen=True)
class Peer:
    """Another estimator's figures.

    Attributes:
        obtained: Whether they were run on other draws, or read off a plot.
        figures: Each has an `snr_db` and an `nmse_db`.
    """

    name: str
    source: str
    obtained: str
    metric: str
    figures: list[dict[str, float]]

    def __post_init__(self) -> None:
        check_choice("peer.metric", self.metric, METRICS)
        if not isinstance(self.figures, list) or not self.figures or not all(isinstance(f, dict) for f in self.figures):
            raise InputError("peer.figures is not a list of figures; give one, as [{snr_db: 0, nmse_db: -7.3}].")
        for figure in self.figures:
            for key in ("snr_db", "nmse_db"):
                check_number(f"{key} in peer.figures", figure.get(key))

    @property
    def nmse_db(self) -> dict[float | None, float]:
        """Its NMSE at each SNR, both in dB."""
        return {float(figure["snr_db"]): float(figure["nmse_db"]) for figure in self.figures}


@dataclass(frozen=True)
class AgainstPeer:
    """The task that runs `estimators` on the trials of `source`, and puts the `peer`'s figure in their rows."""

    source: Source
    noise: str
    peer: Peer
    estimators: Mapping[str, nn.Module]

    def pilots(self, h: Tensor, first_trial: int, snr_db: float) -> Pilots:
        """The pilots of channels `h`. Under fixed noise, the SNR of each trial follows its power."""
        source = self.source
        assert source.front_end is not None
        snr = snr_db + 10 * power(h).flatten(1).mean(1).double().log10() if self.noise == "fixed" else snr_db
        return source.front_end.observe(
            h, snr, source.seed, first_trial=first_trial, stream=source.stream, noise_at=source.noise_at
        )

    @torch.no_grad()
    def measure(self, snr_db: float | None, advance: Advance) -> Outcome:
        assert snr_db is not None
        ratios: dict[str, list[Tensor]] = {name: [] for name in self.estimators}
        powers = []
        for start in range(0, self.source.num_trials, TRIALS_AT_ONCE):
            h = self.source.trials(start, min(start + TRIALS_AT_ONCE, self.source.num_trials)).h
            assert h is not None
            pilots = self.pilots(h, start, snr_db)
            powers.append(power(h).flatten(1).mean(1))
            for name, estimator in self.estimators.items():
                ratios[name].append(nmse(estimator(pilots).h, h))
            advance(len(h))
        rows = [self._row(name, snr_db, torch.cat(parts), torch.cat(powers)) for name, parts in ratios.items()]
        return Outcome(rows)

    def _row(self, name: str, snr_db: float, ratio: Tensor, channel_power: Tensor) -> Row:
        """From each trial's error over its power, and that power. A negative `gap_to_peer_db` means that we lead."""
        low, high = interval_db(to_values(ratio))
        ours = {
            "nmse_db": decibels(float(ratio.mean())),
            "nmse_db_low": low,
            "nmse_db_high": high,
            "total_nmse_db": decibels(float((ratio * channel_power).sum() / channel_power.sum())),
        }
        peer = self.peer
        return {
            "estimator": name,
            "snr_db": snr_db,
            "trials": len(ratio),
            **ours,
            "peer": peer.name,
            "peer_nmse_db": peer.nmse_db[snr_db],
            "gap_to_peer_db": ours[METRICS[peer.metric]] - peer.nmse_db[snr_db],
            "peer_metric": peer.metric,
            "peer_source": peer.source,
            "peer_obtained": peer.obtained,
        }
