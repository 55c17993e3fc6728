"""The `link` task: block errors and channel errors of several receivers on identical slots."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from nf_torch.evaluation.metrics import Values, decibels, interval_db
from nf_torch.evaluation.runner import Advance
from nf_torch.files.results import Outcome, Row, grouped
from nf_torch.tensors import power

TARGET_RATE = 0.1
NORMAL_QUANTILE = 1.96  # Of a two-sided 95% interval.

Receiver = Callable[[Tensor, float], tuple[Tensor, Tensor]]
"""A channel estimator as Sionna calls it: `(y, no)` gives `(h_hat, err_var)`."""


@dataclass(frozen=True)
class Slot:
    """What was received, the noise variance, the true channel and the information bits, on Sionna's axes."""

    y: Tensor
    no: float
    h: Tensor
    bits: Tensor


class Simulator(Protocol):
    """Draws slots and decodes them."""

    def slot(self, index: int, snr_db: float) -> Slot: ...

    def block_errors(self, slot: Slot, h_hat: Tensor, err_var: Tensor) -> Tensor | None: ...


def wilson_interval(rate: float, count: int) -> tuple[float, float]:
    """The 95% interval of a `rate` that was seen in `count` independent blocks."""
    weight = NORMAL_QUANTILE**2 / count
    half = (weight * rate * (1 - rate) + weight**2 / 4) ** 0.5
    return max(0.0, (rate + weight / 2 - half) / (1 + weight)), min(1.0, (rate + weight / 2 + half) / (1 + weight))


@dataclass(frozen=True)
class Link:
    """Compares `receivers`, of which the first is the main one. None stands for perfect knowledge of the channel."""

    simulator: Simulator
    receivers: Mapping[str, Receiver | None]
    num_slots: int

    @torch.no_grad()
    def measure(self, snr_db: float | None, advance: Advance) -> Outcome:
        assert snr_db is not None
        records: dict[str, list[dict[str, float]]] = {name: [] for name in self.receivers}
        for index in range(self.num_slots):
            slot = self.simulator.slot(index, snr_db)
            for name, receiver in self.receivers.items():
                records[name].append(self._scored(slot, receiver))
            advance(1)
        scores = {name: {key: np.array([each[key] for each in got]) for key in got[0]} for name, got in records.items()}
        main = next(iter(scores.values()))
        return Outcome(
            [
                {"estimator": name, "snr_db": snr_db, "trials": self.num_slots}
                | ({} if self.receivers[name] is None else _channel_errors(each, main))
                | _block_errors(each)
                for name, each in scores.items()
            ]
        )

    def _scored(self, slot: Slot, receiver: Receiver | None) -> dict[str, float]:
        start = time.perf_counter()
        h_hat, err_var = (slot.h, slot.h.real.new_zeros(())) if receiver is None else receiver(slot.y, slot.no)
        record = {"seconds": time.perf_counter() - start, "predicted": float(err_var.mean())}
        record |= {"error": float(power(h_hat - slot.h).mean()), "power": float(power(slot.h).mean())}
        if (wrong := self.simulator.block_errors(slot, h_hat, err_var)) is not None:
            record |= {"wrong": float(wrong.sum()), "blocks": len(wrong), "users": len(slot.bits)}
        return record


def _channel_errors(scores: dict[str, Values], main: dict[str, Values]) -> Row:
    """Total error over total power, with bootstrap intervals over the slots."""
    error, total = scores["error"], scores["power"].sum()
    row: Row = {"nmse_db": decibels(error.sum() / total)}
    row["nmse_db_low"], row["nmse_db_high"] = interval_db(error, scores["power"])
    row["predicted_nmse_db"] = decibels(scores["predicted"].sum() / total)
    if scores is not main:
        row["gap_db"] = decibels(error.sum() / main["error"].sum())
        row["gap_db_low"], row["gap_db_high"] = interval_db(error, main["error"])
    return row | {"ms_per_estimate": 1e3 * float(np.median(scores["seconds"]))}


def _block_errors(scores: dict[str, Values]) -> Row:
    if "wrong" not in scores:
        return {}
    rate = float(scores["wrong"].sum() / scores["blocks"].sum())
    # A user's blocks in one slot fail together, so they count as one draw.
    low, high = wilson_interval(rate, int(scores["users"].sum()))
    return {"bler": rate, "bler_low": low, "bler_high": high, "blocks": int(scores["blocks"].sum())}


def snr_at_target(rows: Sequence[Row]) -> float | None:
    """The SNR in dB at which one receiver's block errors last fall through `TARGET_RATE`, on a logarithmic scale.

    A point with no errors counts as half an error.
    """
    curve = sorted((row["snr_db"], max(row["bler"], 0.5 / row["blocks"])) for row in rows)
    for (low, above), (high, below) in reversed(list(pairwise(curve))):
        if above > TARGET_RATE >= below:
            return float(low + (high - low) * np.log(above / TARGET_RATE) / np.log(above / below))
    return None


def target_notes(rows: Sequence[Row], swept: str | None) -> list[str]:
    """For each value of the `swept` key, a line with the SNR that each receiver needs."""
    notes = []
    for value, part in grouped([row for row in rows if "bler" in row], lambda row: str(row.get(swept or ""))).items():
        needed = {name: snr_at_target(each) for name, each in grouped(part, lambda row: row["estimator"]).items()}
        if found := [f"{name} {snr_db:.1f} dB" for name, snr_db in needed.items() if snr_db is not None]:
            notes.append(f"{TARGET_RATE:.0%} block errors{f' at {swept}={value}' * bool(swept)}: {', '.join(found)}.")
    return notes
