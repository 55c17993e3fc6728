"""Checkpoints that describe themselves. They hold tensors and plain values only, and no code is run to load one."""

import contextlib
import os
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from nf_torch.errors import InputError, InputWarning
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.dlomp import DLOMP
from nf_torch.estimators.dlomp.layers import DictionaryUpdate
from nf_torch.estimators.pursuit import PathCount
from nf_torch.estimators.sbl_net import SBLNet
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.files.atomic import replacing
from nf_torch.files.bundled import bundled
from nf_torch.files.results import versions
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.system import System
from nf_torch.unfolding.denoisers.beam_gains import BeamGains
from nf_torch.unfolding.denoisers.cnn import CNN
from nf_torch.unfolding.denoisers.soft_threshold import SoftThreshold
from nf_torch.unfolding.denoisers.subspace_gains import SubspaceGains
from nf_torch.unfolding.trained_range import TrainedRange, settings_of
from nf_torch.unfolding.unrolled import Unrolled

FORMAT = "nf_torch checkpoint"
CHECKPOINT_FORMAT_VERSION = 3
# The starts of the names of the weights that each format version brought.
ADDED_WEIGHTS = {
    2: ("diffuse_stage.", "calibration.timing", "calibration.response", "calibration.offsets"),
    3: ("diffuse_stage.joint_networks.",),
}
KINDS: dict[str, Any] = {estimator.kind: estimator for estimator in (DLOMP, CoherentDLOMP)}
DENOISERS: dict[str, Any] = {
    f"nf_torch.{each.__name__}": each for each in (SoftThreshold, CNN, BeamGains, SubspaceGains)
}
# The kind of any other module. Its class is recorded for messages, and never imported.
MODULE = "module"
Checkpoint = dict[str, Any]
Module = TypeVar("Module", bound=nn.Module)


def learns(module: nn.Module) -> bool:
    """Whether a checkpoint can set anything in `module`."""
    if isinstance(module, Unfoldable) and module.mode == "classical":
        return any(each.requires_grad for each in module.parameters())
    return bool(module.state_dict())


def _weights(module: object) -> dict[str, Any]:
    state = module.state_dict() if isinstance(module, nn.Module) else {}
    return {name: each.detach().cpu().clone() if isinstance(each, Tensor) else each for name, each in state.items()}


def _is_built_in(estimator: nn.Module) -> bool:
    """Whether its kind and architecture alone rebuild it."""
    if not isinstance(estimator, Unfoldable) or type(estimator) not in KINDS.values():
        return False
    return not estimator.users_parts() and getattr(estimator, "layer", DictionaryUpdate) is DictionaryUpdate


def _class_name(module: nn.Module) -> str:
    """That of `module`, and of its layers if they are a user's."""
    layer = getattr(module, "layer", None) if isinstance(module, DLOMP) else None
    return type(module).__name__ + ("" if layer in (None, DictionaryUpdate) else f" of {layer.__name__} layers")


def _shipped_network(content: Checkpoint, system: System, settings: dict[str, Any]) -> Unrolled | None:
    """The `Unrolled` around a built-in denoiser that `content` was trained as, if it was. No class is imported."""
    section = dict(content["training"].get("estimator", {}))
    denoiser = dict(section.get("denoiser") or {})
    kind = DENOISERS.get(str(denoiser.pop("_target_", None)))
    is_plain = all(isinstance(each, str | int | float) for each in (*denoiser.values(), section.get("iteration", "")))
    if section.get("_target_") != "nf_torch.Unrolled" or kind is None or not is_plain:
        return None
    sizes = {key: section[key] for key in ("num_layers", "iteration", "shared") if key in section}
    return Unrolled(system, kind(system, **denoiser), **sizes | settings)


def describe(
    estimator: nn.Module,
    system: System,
    training: dict[str, Any],
    trained: TrainedRange,
    score: dict[str, Any],
    front_end: FrontEnd | None = None,
) -> Checkpoint:
    """A checkpoint of `estimator` and of any learned `front_end`, which the `training` set-up brought to `score`."""
    kind, architecture = MODULE, {}
    if isinstance(estimator, Unfoldable) and estimator.mode == "unfolded":
        kind, architecture = estimator.kind, dict(estimator.architecture)
    elif type(estimator) is SBLNet:
        architecture = dict(estimator.architecture)
    return {
        "format": FORMAT,
        "format_version": CHECKPOINT_FORMAT_VERSION,
        "kind": kind,
        "module": None if kind != MODULE and _is_built_in(estimator) else _class_name(estimator),
        "architecture": architecture,
        "system": asdict(system),
        "training": training,
        "trained_range": {name: list(limits) for name, limits in trained.limits.items()},
        "score": score,
        "versions": versions(),
        "weights": _weights(estimator) if kind != MODULE or learns(estimator) else {},
        "front_end": _weights(front_end),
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
        version not in (1, 2, 3)
        or content.get("kind") not in [*KINDS, MODULE]
        or not isinstance(content.get("front_end", {}), dict)
        or not all(isinstance(content.get(p), dict) for p in parts)
    ):
        raise InputError(f"{path} is an incomplete checkpoint; copy it again, or train anew.")
    return content


def added_weights(content: Checkpoint, estimator: nn.Module) -> dict[str, Any]:
    """The weights of `estimator` that `content` predates."""
    added = tuple(
        name for version, names in ADDED_WEIGHTS.items() if version > content["format_version"] for name in names
    )
    return {name: tensor for name, tensor in estimator.state_dict().items() if name.startswith(added)}


@overload
def load_checkpoint(source: str | os.PathLike[str], *, into: Module) -> Module: ...
@overload
def load_checkpoint(
    source: str | os.PathLike[str], system: System | None = None, num_paths: PathCount = "auto", **settings: Any
) -> Any: ...
def load_checkpoint(
    source: str | os.PathLike[str],
    system: System | None = None,
    num_paths: PathCount = "auto",
    *,
    into: nn.Module | None = None,
    **settings: Any,
) -> nn.Module:
    """The unfolded estimator that a checkpoint holds.

    Args:
        source: A file, or an estimator's name for its shipped weights, such as "dlomp_coherent_unfolded".
        system: The system to estimate for. Default: the one it was trained on.
        into: A module that you have built, which gets the weights and is returned. Your own classes
            need it, as no class is imported from a file. A `LearnedCombiner` gets the stored front end.
        settings: Arguments of the estimator's class, in place of the checkpoint's.
    """
    content = read_checkpoint(source)
    if into is not None and (not isinstance(into, nn.Module) or settings):
        raise InputError("into takes a torch.nn.Module, and no further settings; build the module with those.")
    if isinstance(into, FrontEnd):
        if not content.get("front_end"):
            raise InputError(f"The checkpoint {source} holds no front end; train one with front_end=learned.")
        _load(into, content["front_end"], source, "holds a front end of another shape")
        return into
    if into is None and content.get("module") == SBLNet.__name__ and content["architecture"]:
        into = SBLNet(system or System(**content["system"]), **content["architecture"] | settings)
    if into is None and content.get("module") == Unrolled.__name__:
        into = _shipped_network(content, system or System(**content["system"]), settings)
    if into is None and (content["kind"] == MODULE or (content.get("module") and "layer" not in settings)):
        raise InputError(f"{source} holds the weights of a {content.get('module')}; build one, and give it as into=.")
    try:
        trained_system = System(**content["system"])
        if into is None:
            arguments = {**content["architecture"], **settings, "mode": "unfolded"}
            into = KINDS[content["kind"]](system or trained_system, num_paths, **arguments)
    except TypeError as error:
        raise InputError(f"{source} does not fit its estimator ({error}); check the settings, or train anew.") from None
    if isinstance(into, Unfoldable) and into.kind == content["kind"]:
        _load_unfoldable(into, content, source)
        # What the recorded range leaves out was as in the recorded system.
        fixed = {name: (min(ends), max(ends)) for name, ends in settings_of(trained_system, 0).items()}
        into.trained_range = TrainedRange(fixed | content["trained_range"])
    else:
        held = f"holds a {content.get('module') or content['kind']} whose weights do not fit this {type(into).__name__}"
        _load(into, content["weights"], source, held)
    return into


def _load(module: nn.Module, weights: dict[str, Any], source: object, misfit: str) -> None:
    """Every weight or none, so that a refusal leaves `module` as it was."""
    own = module.state_dict()
    tensors = {name: each for name, each in weights.items() if isinstance(each, Tensor)}
    if not all(each.isfinite().all() for each in tensors.values()):
        raise InputError(f"The checkpoint {source} holds NaN or infinite weights; train anew.")
    before = {name: each.clone() for name, each in own.items() if isinstance(each, Tensor) and not is_lazy(each)}
    try:
        module.load_state_dict(weights)
    except RuntimeError:
        with contextlib.suppress(RuntimeError):
            module.load_state_dict(before, strict=False)
        remedy = "use its settings, or train anew from checkpoint=none"
        raise InputError(f"The checkpoint {source} {misfit}; {remedy}.") from None


def _load_unfoldable(estimator: Unfoldable, content: Checkpoint, source: object) -> None:
    trained, weights = content["architecture"], added_weights(content, estimator) | content["weights"]
    changed = [name for name, value in trained.items() if estimator.architecture.get(name) != value]
    difference = ", ".join(f"{name}={trained[name]}" for name in changed if name != "diffuse")
    held = f"was trained with {difference}" if difference else "holds weights of another shape"
    if trained.get("calibrated") and not difference:
        held = f"calibrates an array of {content['system'].get('num_antennas')} antennas"
    other_class = content.get("module") not in (None, _class_name(estimator))
    if other_class:
        held = f"holds a {content['module']} whose weights do not fit this {_class_name(estimator)}"
    untouched = {}
    if not content.get("module") and not _is_built_in(estimator):
        # A built-in estimator's weights also serve its subclasses, and a user's parts keep their own.
        parts, groups = estimator.users_parts(), {"layers", *estimator.parameter_groups}
        weights = {name: each for name, each in weights.items() if name.split(".")[0] not in parts}
        untouched = {
            name: each
            for name, each in estimator.state_dict().items()
            if name not in weights
            and (name.split(".")[0] not in groups - set(parts) or name in estimator.added_weights())
        }
    _load(estimator, untouched | weights, source, held)
    notes = [f"The checkpoint {source} was trained with {difference}."] if difference else []
    if other_class:
        notes.append(f"The checkpoint {source} was trained as a {content['module']}, whose code does not run here.")
    if names := sorted({name.split(".")[2 * name.startswith("layers.")] for name in untouched}):
        notes.append(f"The checkpoint {source} has no weights for your {', '.join(names)}, which stay as they are.")
    if isinstance(estimator, CoherentDLOMP) and estimator.calibration:
        notes.append(estimator.calibration.blind_spots() or "")
    for note in filter(None, notes):
        warnings.warn(note, InputWarning, stacklevel=3)
