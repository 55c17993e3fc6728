"""Scores each trial of an estimate, and sums the scores up in a row."""

import numpy as np

from nf_torch.channels.paths import FAR_FIELD_RATIO
from nf_torch.evaluation.metrics import (
    FLOOR,
    Values,
    decibels,
    from_array,
    interval_db,
    nmse,
    path_errors,
    position_within_range,
    to_values,
    velocity_from_array,
)
from nf_torch.evaluation.sources import Trials
from nf_torch.files.results import Row
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.system import System

Scores = dict[str, Values]
"""Arrays with the trials on their first axis. NaN marks what a trial does not have."""


def score(system: System, estimate: Estimate, trials: Trials) -> Scores:
    """Whatever can be scored from what the estimate and the truth both hold."""
    scores = {}
    if trials.h is not None:
        scores["nmse"] = to_values(nmse(estimate.h, trials.h))
    for name in ("num_paths", "explained", "predicted_nmse", "diffuse_share"):
        if getattr(estimate, name) is not None:
            scores[name] = to_values(getattr(estimate, name))
    if all(each is not None for each in (estimate.cos_angle, estimate.distance, estimate.own_direction(system))):
        if trials.paths is not None:
            scores |= path_errors(system, estimate, trials.paths)
        if trials.position is not None:
            scores["position"] = to_values(position_within_range(system, estimate))
            true = to_values(from_array(system, trials.position))
            # A user in the far field has a direction, but no position to miss.
            far = np.linalg.norm(true, axis=1, keepdims=True) > FAR_FIELD_RATIO * system.distance_range[1]
            scores["true_position"] = np.where(far, np.nan, true)
    if estimate.velocity is not None and trials.velocity is not None:
        found = to_values(velocity_from_array(system, estimate.velocity, estimate.position))
        true = to_values(velocity_from_array(system, trials.velocity, trials.position))
        scores["velocity"] = np.linalg.norm(found - true, axis=1)
    return scores


def unscored(estimate: Estimate, trials: Trials, scored: Trials) -> Scores:
    """The share of the true energy in `trials` that `scored` passes over, and the NMSE that counts it too."""
    if trials.h is None or scored.h is None:
        return {}
    share = nmse(scored.h.nan_to_num(0, 0, 0), trials.h)
    return {"unscored_share": to_values(share), "whole_nmse": to_values(nmse(estimate.h, trials.h))}


def _present(values: Values) -> Values:
    return values[~np.isnan(values)]


def summarise(scores: Scores, reference: Scores | None) -> Row:
    """The row for one estimator's `scores`, paired with those of the run's main estimator."""
    row: Row = dict.fromkeys(("nmse_db", "nmse_db_low", "nmse_db_high", "median_nmse_db"))
    if "nmse" in scores:
        errors = _present(scores["nmse"])
        if len(errors):
            row["nmse_db"], row["median_nmse_db"] = decibels(errors.mean()), decibels(float(np.median(errors)))
            row["nmse_db_low"], row["nmse_db_high"] = interval_db(errors)
        if len(errors) and reference is not None:
            paired = _present(reference["nmse"])
            row["gap_db"] = row["nmse_db"] - decibels(paired.mean())
            row["gap_db_low"], row["gap_db_high"] = interval_db(errors, paired)
        row["zero_channels"] = len(scores["nmse"]) - len(errors)
        if (shares := _present(scores.get("unscored_share", np.empty(0)))).any():
            row["unscored_share"] = float(shares.mean())
            row["whole_nmse_db"] = decibels(_present(scores["whole_nmse"]).mean())

    if len(predicted := _present(scores.get("predicted_nmse", np.empty(0)))):
        row["predicted_nmse_db"] = decibels(predicted.mean())
        if "nmse" in scores and len(ratios := _present(scores["predicted_nmse"] / scores["nmse"].clip(FLOOR))):
            row["predicted_within_3db"] = float(np.mean((ratios > 0.5) & (ratios < 2)))

    misses = {("angle", "deg"): scores.get("angle"), ("distance", "m"): scores.get("distance")}
    if "position" in scores:
        misses["position", "m"] = np.linalg.norm(scores["position"] - scores["true_position"], axis=1)
    misses["velocity", "mps"] = scores.get("velocity")
    for (name, unit), values in misses.items():
        if values is None:
            continue
        row[f"{name}_trials"] = int((~np.isnan(values)).reshape(len(values), -1).any(1).sum())
        if len(present := _present(values)):
            row[f"{name}_median_{unit}"] = float(np.median(present))
            row[f"{name}_rmse_{unit}"] = float(np.sqrt(np.mean(present**2)))
    for name, column in AVERAGED.items():
        if name in scores and len(present := _present(scores[name])):
            row[column] = float(present.mean())
    return row


AVERAGED = {
    "num_paths": "mean_paths",
    "explained": "explained",
    "diffuse_share": "diffuse_share",
    "matched": "matched_paths",
    "sum_rate": "sum_rate",
    "angle_covered": "angle_coverage",
    "distance_covered": "distance_coverage",
}
