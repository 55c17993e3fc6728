"""Checkpoints that describe themselves. They hold tensors and plain values only, and no code is run to load one."""

import os
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from nf_torch.errors import InputError, InputWarning
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.dlomp import DLOMP
from nf_torch.estimators.pursuit import PathCount
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.files.atomic import replacing
from nf_torch.files.bundled import bundled
from nf_torch.files.results import versions
from nf_torch.physics.system import System
from nf_torch.unfolding.trained_range import TrainedRange, settings_of

FORMAT = "nf_torch checkpoint"
CHECKPOINT_FORMAT_VERSION = 2
ADDED_IN_VERSION_2 = (
    "diffuse_stage.",
    "calibration.timing",
    "calibration.response",
    "calibration.offsets",
)
KINDS: dict[str, Any] = {estimator.kind: estimator for estimator in (DLOMP, CoherentDLOMP)}
Checkpoint = dict[str, Any]


def describe(
    estimator: Unfoldable, training: dict[str, Any], trained: TrainedRange, score: dict[str, Any]
) -> Checkpoint:
    """A checkpoint of `estimator`, which the `training` set-up brought to this `score`."""
    return {
        "format": FORMAT,
        "format_version": CHECKPOINT_FORMAT_VERSION,
        "kind": estimator.kind,
        "architecture": dict(estimator.architecture),
        "system": asdict(estimator.system),
        "training": training,
        "trained_range": {name: list(limits) for name, limits in trained.limits.items()},
        "score": score,
        "versions": versions(),
        "weights": {name: tensor.detach().cpu().clone() for name, tensor in estimator.state_dict().items()},
    }


def write_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        torch.save(checkpoint, file)


def locate(source: str | os.PathLike[str]) -> Path:
    """The file that `source` means: a path, or the name of an estimator whose weights are shipped."""
    shipped = {path.stem: path for path in bundled("checkpoints").glob("*.ckpt")}
    path = shipped.get(source) if isinstance(source, str) else None
    path = path or Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"The checkpoint {path} is not a file; give a .ckpt file, or one of {', '.join(shipped)}.")
    return path


def read_checkpoint(source: str | os.PathLike[str]) -> Checkpoint:
    """The contents of a checkpoint, checked to be ours."""
    path = locate(source)
    try:
        with warnings.catch_warnings(action="ignore"):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception:  # torch's own message would advise loading it unsafely.
        raise InputError(f"{path} is truncated or not an nf_torch checkpoint; copy it again, or train anew.") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not an nf_torch checkpoint; give a best.ckpt or last.ckpt from train.py.")
    parts = ("architecture", "system", "training", "trained_range", "score", "weights")
    version = content.get("format_version")
    if isinstance(version, int) and version > CHECKPOINT_FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a newer nf_torch; upgrade to read it.")
    if (
        version not in (1, 2)
        or content.get("kind") not in list(KINDS)
        or not all(isinstance(content.get(p), dict) for p in parts)
    ):
        raise InputError(f"{path} is an incomplete checkpoint; copy it again, or train anew.")
    return content


def added_weights(content: Checkpoint, estimator: Unfoldable) -> dict[str, Any]:
    """The weights of `estimator` that `content` predates: those of the parts that version 1 lacked."""
    weights = estimator.state_dict() if content["format_version"] == 1 else {}
    return {name: tensor for name, tensor in weights.items() if name.startswith(ADDED_IN_VERSION_2)}


def load_checkpoint(
    source: str | os.PathLike[str], system: System | None = None, num_paths: PathCount = "auto", **settings: Any
) -> Unfoldable:
    """The unfolded estimator that a checkpoint holds.

    Args:
        source: A file, or "dlomp_unfolded" or "dlomp_coherent_unfolded" for the shipped weights.
        system: The system to estimate for. Default: the one it was trained on.
        settings: Arguments of the estimator's class, in place of the checkpoint's.
    """
    content = read_checkpoint(source)
    trained = content["architecture"]
    try:
        trained_system = System(**content["system"])
        estimator = KINDS[content["kind"]](
            system or trained_system, num_paths, **{**trained, **settings, "mode": "unfolded"}
        )
    except TypeError as error:
        raise InputError(f"{source} does not fit its estimator ({error}); check the settings, or train anew.") from None
    changed = [name for name, value in trained.items() if estimator.architecture[name] != value and name != "diffuse"]
    difference = ", ".join(f"{name}={trained[name]}" for name in changed)
    try:
        estimator.load_state_dict(added_weights(content, estimator) | content["weights"])
    except RuntimeError:
        held = f"was trained with {difference}" if changed else "holds weights of another shape"
        if trained.get("calibrated") and not changed:
            held = f"calibrates an array of {content['system'].get('num_antennas')} antennas"
        raise InputError(f"The checkpoint {source} {held}; use its settings, or train anew.") from None
    if not all(tensor.isfinite().all() for tensor in estimator.state_dict().values()):
        raise InputError(f"The checkpoint {source} holds NaN or infinite weights; train anew.")
    if changed:
        warnings.warn(f"The checkpoint {source} was trained with {difference}.", InputWarning, stacklevel=2)
    if (
        isinstance(estimator, CoherentDLOMP)
        and estimator.calibration
        and (unseen := estimator.calibration.blind_spots())
    ):
        warnings.warn(unseen, InputWarning, stacklevel=2)
    # What the recorded range leaves out was as in the recorded system.
    fixed = {name: (min(ends), max(ends)) for name, ends in settings_of(trained_system, 0).items()}
    estimator.trained_range = TrainedRange(fixed | content["trained_range"])
    return estimator
