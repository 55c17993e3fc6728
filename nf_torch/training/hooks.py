"""How training runs any module from Pilots to Estimate, and the optional hooks that it looks for."""

from collections.abc import Callable
from typing import Any

from torch import nn
from torch.nn.parameter import is_lazy

from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.pursuit import PathCount
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.evaluation.contender import screened_estimate
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.stage import Screening
from nf_torch.unfolding.base import Estimator


def hook(module: nn.Module, name: str) -> Callable[..., Any] | None:
    """The module's method of this name. A layer that happens to be called so is no hook."""
    found = getattr(module, name, None)
    return found if callable(found) and not isinstance(found, nn.Module) else None


def is_portable(module: nn.Module) -> bool:
    """Whether the module can be viewed on other systems. Any other is trained on the config's system alone."""
    if isinstance(module, Unfoldable) and "portable" not in vars(type(module)):
        built_in = {"layers", *module.parameter_groups}
        added = (each for name, each in module.named_parameters() if built_in.isdisjoint(name.split(".")))
        if any(is_lazy(each) or each.ndim for each in added):  # A subclass's own layers may fit one system alone.
            return False
    return isinstance(module, Estimator) and getattr(module, "portable", False) is True


def estimate(module: nn.Module, pilots: Pilots, num_paths: PathCount, screening: Screening) -> Estimate:
    """What `module` makes of `pilots`, behind the `screening` unless it has its own, as in an evaluation."""
    if not isinstance(module, Estimator):
        return screened_estimate(type(module).__name__, module, pilots, screening)
    view = hook(module, "view") if hasattr(module, "portable") else None
    module = module if view is None else view(pilots.front_end.system, num_paths)
    if view is not None and isinstance(module, CoherentDLOMP) and module.site_prior is None:
        module.held_out = False  # The blend learns nothing, and takes time.
    return module(pilots)


def classical_twin(module: nn.Module) -> nn.Module | None:
    """What the module's `classical()` gives: the same method with nothing learned."""
    if (classical := hook(module, "classical")) is None:
        return None
    try:
        return classical()
    except TypeError:
        if "classical" in vars(type(module)) or not isinstance(module, Estimator):
            raise
        return None  # A subclass whose constructor the inherited method cannot call.
