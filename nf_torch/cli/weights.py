"""Loads checkpoints into the modules that a config has built."""

import inspect
import warnings
from collections.abc import Callable

from torch import nn

from nf_torch.cli.config import Config
from nf_torch.errors import InputError, InputWarning
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.files.checkpoint import KINDS, load_checkpoint, read_checkpoint
from nf_torch.physics.front_end import FrontEnd

UNFOLDED = "_unfolded"


def with_weights(
    estimator: nn.Module, settings: Config, checkpoint: str | None, build: Callable[[Config], nn.Module]
) -> nn.Module:
    """`estimator`, which `build` made of `settings`, with the weights of a `checkpoint`, or else any shipped ones."""
    if checkpoint == "none":
        return estimator
    if isinstance(estimator, Unfoldable) and estimator.mode == "unfolded":
        return _unfolded(estimator, settings, checkpoint or estimator.kind + UNFOLDED, build)
    if checkpoint is None:
        return estimator
    load_checkpoint(checkpoint, into=estimator)
    trained = read_checkpoint(checkpoint)["training"].get("estimator", {})
    if changed := [key for key, value in settings.items() if trained.get(key, value) != value]:
        difference = ", ".join(f"{key}={trained[key]}" for key in changed)
        warnings.warn(f"The checkpoint {checkpoint} was trained with {difference}.", InputWarning, stacklevel=2)
    return estimator


def _unfolded(
    untrained: Unfoldable, settings: Config, checkpoint: str, build: Callable[[Config], nn.Module]
) -> nn.Module:
    """The config's class in the checkpoint's architecture, but for keys that the config moves off their defaults."""
    if settings.get("initial"):
        raise InputError("The checkpoint would replace estimator.initial; add checkpoint=none.")
    content = read_checkpoint(checkpoint)
    if (kind := content["kind"]) != untrained.kind:
        name = kind + UNFOLDED if kind in KINDS else content["training"].get("estimator", {}).get("name")
        raise InputError(f"The checkpoint {checkpoint} is of another estimator; use estimator={name}.")
    defaults, own = (inspect.signature(each).parameters for each in (KINDS[kind], type(untrained)))
    takes_any = any(each.kind == each.VAR_KEYWORD for each in own.values())
    taken = {
        key: value
        for key, value in content["architecture"].items()
        if key in defaults and (takes_any or key in own)
        if settings.get(key, defaults[key].default) == defaults[key].default == untrained.architecture[key] != value
    }
    for key in taken.keys() & settings.keys():
        warnings.warn(f"{key}={taken[key]} is taken from the checkpoint {checkpoint}.", InputWarning, stacklevel=2)
    return load_checkpoint(checkpoint, into=build(settings | taken) if taken else untrained)


def load_front_end(front_end: FrontEnd | None, checkpoint: object) -> bool:
    """Give a learned front end the weights that the checkpoint holds for it. Returns whether there were any."""
    stored = checkpoint not in (None, "none") and bool(read_checkpoint(str(checkpoint)).get("front_end"))
    if stored and isinstance(front_end, nn.Module):
        load_checkpoint(str(checkpoint), into=front_end)
        return True
    if stored and front_end is not None:
        message = f"The checkpoint {checkpoint} was trained with its own combiner; add front_end=learned to use it."
        warnings.warn(message, InputWarning, stacklevel=2)
    return False
