"""Everything that the picture of one trial shows, as numbers."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.diagnosis.reading import finite
from nf_torch.diagnosis.snapshot import fullest_snapshots
from nf_torch.evaluation.metrics import Values, decibels, from_array, nmse, to_values, velocity_from_array
from nf_torch.evaluation.pictures.marks import Marks, found_marks, paths_alone, true_marks
from nf_torch.evaluation.pictures.power import PowerMap, Scan
from nf_torch.evaluation.snapshots import truth_at
from nf_torch.evaluation.sources import Trials
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System


@dataclass(frozen=True)
class Trial:
    """One trial, ready to draw.

    Attributes:
        maps: By their titles, on one scale; that of the pilots comes first.
        observed: [antennas], whether the front end uses each.
        user: [3], the true position in metres along the array's own axes, if it is known.
        facts: Short phrases for the heading.
        tracks: The user's "found" and "true" track, where known: [times, 3], in metres as `user`.
        duration: Of the tracks, in seconds.
    """

    system: System
    scan: Scan
    maps: dict[str, PowerMap]
    found: Marks
    true: Marks | None
    observed: np.ndarray
    user: Values | None
    facts: list[str]
    tracks: dict[str, Values] = field(default_factory=dict)
    duration: float = 0.0


def _finite(signal: Tensor) -> Tensor:
    """In double precision, with 0 for NaN and infinity."""
    return finite(signal).to(torch.complex128)


def _residual(pilots: Pilots, h: Tensor) -> Pilots:
    """y - Φ `h`, whitened. It is 0 at a missing measurement."""
    # An exact zero is an unused subcarrier or a dead antenna, and no measurement.
    y = _finite(pilots.y - pilots.front_end.measure(_finite(h))) * (pilots.y != 0)
    return Pilots(y, pilots.front_end, pilots.noise_variance, colour=pilots.colour).whitened()


def _facts(pilots: Pilots, estimate: Estimate, h: Tensor | None, found: Marks) -> list[str]:
    facts = [f"{len(found) or 'No'} path{'' if len(found) == 1 else 's'} found"]
    if estimate.diffuse_share is not None and (share := float(estimate.diffuse_share[0])) >= 0.005:
        facts.append(f"{share:.0%} of the estimate is diffuse (in no path)")
    for name, error in (
        ("NMSE", None if h is None else nmse(estimate.h, h)),
        ("predicted NMSE", estimate.predicted_nmse),
    ):
        if error is not None and error.isfinite().all():
            facts.append(f"{name} {decibels(float(error[0])):.1f} dB".replace("-", "\N{MINUS SIGN}"))
    for name, signal in (("pilots", pilots.y), ("estimate", estimate.h)):
        if not signal.isfinite().all():
            facts.append(f"NaN or infinity in the {name} is drawn as zero")
    return facts if _finite(pilots.y).any() else [*facts, "the pilots are all zero"]


def _own_axes(vector: Tensor) -> Values:
    """[3], along the array, up and away, from one trial's [1, 2 or 3] in the order of `from_array`."""
    along, away, *up = to_values(vector)[0]
    return np.array([along, sum(up), away])


def _tracks(pilots: Pilots, estimate: Estimate, truth: Trials) -> dict[str, Values]:
    """position + velocity × t at each time. The estimate's position is that at the first snapshot with pilots."""
    system, tracks = pilots.front_end.system, {}
    first = int(finite(pilots.y[0]).ne(0).flatten(1).any(1).int().argmax())
    for name, user, start in (("found", estimate, first), ("true", truth, 0)):
        position, velocity = user.position, user.velocity
        if position is not None and velocity is not None:
            elapsed = np.unique(system.times)[:, None] - system.times[start]
            rate = _own_axes(velocity_from_array(system, velocity, position))
            tracks[name] = _own_axes(from_array(system, position)) + elapsed * rate
    return {name: track for name, track in tracks.items() if len(track) > 1 and np.isfinite(track).all()}


@torch.no_grad()
def describe(pilots: Pilots, estimate: Estimate, truth: Trials) -> Trial:
    """From the pilots, the estimate and the truth of one trial, on any device. Of snapshots, it shows the fullest."""
    system = pilots.front_end.system
    if system.snapshot_axis:
        index = int(fullest_snapshots(pilots))
        one = describe(pilots.flat()[index], estimate.flat()[index : index + 1], truth_at(system, truth, index))
        facts = [f"snapshot {index} of {len(system.times)}", *one.facts]
        return replace(one, facts=facts, tracks=_tracks(pilots, estimate, truth), duration=float(np.ptp(system.times)))
    pilots, estimate = pilots.to("cpu"), estimate.to("cpu")
    h = None if truth.h is None else truth.h.cpu()
    true = None if truth.paths is None else true_marks(system, truth.paths.to("cpu"))
    found = found_marks(system, estimate)

    predicted = {"Pilots": torch.zeros_like(estimate.h), "Left after the paths": paths_alone(system, estimate)}
    predicted["Left after the estimate"] = estimate.h
    left = {name: _residual(pilots, part) for name, part in predicted.items() if part is not None}
    operator = left["Pilots"].front_end.operator
    weights = operator.antenna_power(left["Pilots"].y)[0]
    observed = to_values(weights) > 0
    scan = Scan.of(system, observed)
    # Each is scaled so that a path has the same height in all.
    fields = {name: operator.back_project(each.y) / weights[scan.antennas].sum() for name, each in left.items()}
    if h is not None and true is None:
        fields["True channel, at all antennas"] = _finite(h) / len(scan.antennas)
    stacked = _finite(torch.cat(list(fields.values())))
    maps = scan.maps((stacked / (float(stacked.abs().max()) or 1)).to(torch.complex64))

    user = None if truth.position is None else _own_axes(from_array(system, truth.position))
    facts = _facts(pilots, estimate, h, found)
    return Trial(system, scan, dict(zip(fields, maps, strict=True)), found, true, observed, user, facts)
