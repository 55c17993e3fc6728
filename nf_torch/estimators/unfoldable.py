"""What an estimator needs to have a classical and an unfolded mode in one module."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError, check_choice, check_number
from nf_torch.estimators.pursuit import PathCount, PathEstimator, check_path_count
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.unfolding.trained_range import TrainedRange

MODES = ("classical", "unfolded")


class Unfoldable(PathEstimator):
    """An estimator with `layers` whose steps and thresholds are classical or learned.

    Attributes:
        kind: The estimator's name in a checkpoint.
        parameter_groups: Names that can be frozen. A parameter belongs to the group in its own name.
        architecture_names: The constructor's arguments that a checkpoint records. Each is also an attribute.
        trained_range: Set by `load_checkpoint`.
        weak_outside: The settings outside whose trained range the weights lose to the classical mode, and so warn.
    """

    kind: ClassVar[str]
    parameter_groups: ClassVar[tuple[str, ...]]
    architecture_names: ClassVar[tuple[str, ...]]
    weak_outside: ClassVar[tuple[str, ...]] = ()
    layers: nn.ModuleList

    def __init__(self, system: System, num_paths: PathCount, max_paths: int, mode: str) -> None:
        super().__init__(system, num_paths, max_paths)
        self.mode = check_choice("mode", mode, MODES)
        self.frozen: tuple[str, ...] = ()
        self.trained_range: TrainedRange | None = None

    @property
    def num_layers(self) -> int:
        return len(self.layers)

    @property
    def architecture(self) -> dict[str, Any]:
        """The arguments that rebuild this estimator."""
        return {name: getattr(self, name) for name in self.architecture_names}

    @property
    def portable(self) -> bool:
        """Whether the weights serve other systems too, so that training may vary the system."""
        return True

    def users_parts(self) -> dict[str, nn.Module]:
        """The modules that a user handed in, by attribute. The mode does not freeze them, and no file rebuilds them."""
        return {}

    def added_weights(self) -> list[str]:
        """The names of the weights that a user's class of layer adds to the built-in ones."""
        return []

    def _own_parameters(self) -> list[nn.Parameter]:
        """Those of the built-in groups, without a user's parts and what a subclass adds."""
        named = ((path.split("."), parameter) for path, parameter in self.named_parameters())
        groups, parts = set(self.parameter_groups), self.users_parts()
        return [parameter for path, parameter in named if groups & set(path) and path[0] not in parts]

    def group(self, name: str) -> list[nn.Parameter]:
        """The parameters of one group."""
        added = {path.split(".")[0] for path, _ in self.named_parameters()} - {"layers"}
        added |= {path.split(".")[2] for path in self.added_weights()}
        check_choice("a parameter group", name, [*self.parameter_groups, *sorted(added - set(self.parameter_groups))])
        return [parameter for path, parameter in self.named_parameters() if name in path.split(".")]

    def set_up_learning(self, frozen: Sequence[str], initial: Mapping[str, float] | None) -> None:
        """Freeze groups, and set the `initial` value of a group in every layer. A constructor calls it last."""
        if not isinstance(initial or {}, Mapping) or not isinstance(frozen, Sequence):
            raise InputError("frozen takes a list of groups and initial a mapping, such as {step: 0.5}.")
        if initial and self.mode == "classical":
            raise InputError("The classical mode has fixed values; use initial with mode=unfolded.")
        for parameter in self._own_parameters():
            parameter.requires_grad_(self.mode == "unfolded")
        self.frozen = (frozen,) if isinstance(frozen, str) else tuple(frozen)
        self.freeze(strictly=type(self).__module__.startswith("nf_torch."))
        for name, value in (initial or {}).items():
            for parameter in self.group(name):
                if parameter.ndim:
                    raise InputError(f"{name} is not one number per layer; leave it out of initial.")
                nn.init.constant_(parameter, check_number(f"initial.{name}", value))

    def freeze(self, strictly: bool = True) -> None:
        """Freeze the `frozen` groups. A subclass may add some after its base is built, so training calls this again."""
        paths = {part for path, _ in self.named_parameters() for part in path.split(".")}
        for name in self.frozen:
            for parameter in self.group(name) if strictly or name in paths else ():
                parameter.requires_grad_(False)

    @torch.no_grad()
    def project(self) -> None:
        """After an optimiser's step: no step or threshold goes below zero, where it would get no gradient."""
        for parameter in self._own_parameters():
            if parameter.ndim == 0:
                parameter.clamp_(min=0)
        for part in self.users_parts().values():
            getattr(part, "project", lambda: None)()

    def view(self, system: System, num_paths: PathCount, depth: int | None = None) -> Self:
        """The same parameters at work on another system, with only the first `depth` layers if given."""
        other = copy.copy(self)
        other._modules = {**self._modules, "layers": self.layers[:depth]}
        other.system, other.num_paths, other.trained_range = system, check_path_count(num_paths), None
        return other

    def classical(self) -> Self:
        """A new estimator of the same architecture in the classical mode."""
        build: Any = type(self)
        twin = build(self.system, self.num_paths, max_paths=self.max_paths, **self.architecture)
        twin.screening, twin.memory_budget_mb = self.screening, self.memory_budget_mb
        return twin

    def check(self, pilots: Pilots) -> None:
        super().check(pilots)
        if self.trained_range is not None:
            self.trained_range.warn_outside(pilots, self.weak_outside)

    def angle_spectra(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        """For a picture: cos θ [angles], and the power [trials, layers + 1, angles] before and after each layer."""
        raise NotImplementedError
