"""Tensor helpers that every folder shares."""

import contextlib
import copy
import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, Generic, ParamSpec, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError

Index = Tensor | slice
P = ParamSpec("P")
R = TypeVar("R")
# Spectra are formed in blocks of about this many numbers, which stay in the cache.
BLOCK = 2**18
# Relative to a Gram matrix's diagonal: just enough to solve it when two columns coincide.
RIDGE = {torch.float32: 1e-5, torch.float64: 1e-12}
AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


class Convertible:
    """Lets Lightning convert the tensors of a frozen dataclass, as it does to a batch under `precision="64-true"`.

    Its `apply_to_collection` asks for a deep copy whose memo maps each field to itself, and then assigns every field.
    Such a copy accepts those assignments, and is frozen after the last. Any other copy is frozen from the start.
    """

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        values = [getattr(self, name) for name in names]
        if all(id(value) in memo and memo[id(value)] is value for value in values):
            other = object.__new__(_assignable(cast(Any, type(self)), names[-1]))
            vars(other).update(zip(names, values, strict=True))
        else:
            other = memo[id(self)] = object.__new__(type(self))
            vars(other).update(copy.deepcopy(vars(self), memo))
        return cast(Self, other)


@functools.cache
def _assignable(frozen: type, last_field: str) -> Any:
    """A subclass whose instances accept assignments, and turn into `frozen` once their `last_field` is assigned."""

    def assign(self: object, name: str, value: Any) -> None:
        vars(self)[name] = value
        if name == last_field:
            object.__setattr__(self, "__class__", frozen)

    return type(frozen.__name__, (frozen,), {"__setattr__": assign})


@dataclasses.dataclass(frozen=True)
class Batch(Convertible):
    """A frozen record whose tensors all have the trials on their first axis."""

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply `function` to each tensor, together with the same tensor of `others`."""
        changes: dict[str, Any] = {}
        for name, value in vars(self).items():
            peers = [getattr(other, name) for other in others]
            if isinstance(value, Batch):
                changes[name] = value.map(function, *peers)
            elif isinstance(value, Tensor):
                changes[name] = function(value, *peers)
        return dataclasses.replace(self, **changes)

    def __getitem__(self, trials: Index) -> Self:
        return self.map(lambda tensor: take(tensor, trials))

    def to(self, device: torch.device | str) -> Self:
        """The same record on another device."""
        return self.map(lambda tensor: tensor.to(torch.device(device)))

    def put(self, trials: Tensor, other: Self) -> Self:
        """A copy in which the trials with these indices are replaced by `other`."""
        return self.map(lambda old, new: old.index_copy(0, trials, new), other)

    @classmethod
    def cat(cls, parts: Sequence[Self], dim: int = 0) -> Self:
        """Join records along one axis of each tensor."""
        if len(parts) == 1:
            return parts[0]
        return parts[0].map(lambda *tensors: torch.cat(tensors, dim), *parts[1:])

    @classmethod
    def merge(cls, parts: Sequence[Self], trials: Sequence[Tensor]) -> Self:
        """One record from `parts` that hold the trials with these indices, each once. It copies only once."""
        total = sum(map(len, trials))
        if len(parts) == 1 and is_everything(trials[0], total):
            return parts[0]

        def merged(*tensors: Tensor) -> Tensor:
            whole = tensors[0].new_empty(total, *tensors[0].shape[1:])
            for indices, tensor in zip(trials, tensors, strict=True):
                whole.index_copy_(0, indices, tensor)
            return whole

        return parts[0].map(merged, *parts[1:])


def as_tensors(**named: Any) -> list[Tensor]:
    """Tensors of one inexact type, also from NumPy arrays, lists and numbers, which go to the tensors' device."""
    device = next((value.device for value in named.values() if isinstance(value, Tensor)), None)
    tensors = []
    for name, value in named.items():
        if not isinstance(value, Tensor):
            try:
                array = np.asarray(value)
                array = array.astype(np.result_type(array, np.float32), order="C")
                value = torch.as_tensor(array, device=device)
            except (TypeError, ValueError, RuntimeError):
                raise InputError(f"{name} is a {type(value).__name__}; give a tensor or array of numbers.") from None
        tensors.append(value)
    dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors), torch.float32)
    return [tensor.to(dtype) for tensor in tensors]


def take(tensor: Tensor, trials: Index) -> Tensor:
    """`tensor[trials]`, by the faster `index_select` where that applies."""
    if isinstance(trials, Tensor) and trials.dtype == torch.long and trials.ndim == 1:
        return tensor.index_select(0, trials)
    return tensor[trials]


def take_last(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`. On the last axis, `gather` is several times faster than indexing or `index_select`."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def add_last(size: int, index: Tensor, values: Tensor) -> Tensor:
    """The adjoint of `take_last`: [..., size], the sums of the `values` [..., len(index)] that have each `index`."""
    return values.new_zeros(*values.shape[:-1], size).scatter_add_(-1, index.expand_as(values), values)


def cat_trials(tensors: Sequence[Tensor], counts: Sequence[int]) -> Tensor:
    """[Σ `counts`, ...] from `tensors` [1 or count, ...]."""
    return torch.cat([each.expand(count, *each.shape[1:]) for each, count in zip(tensors, counts, strict=True)])


def in_chunks(function: Callable[..., Sequence[Tensor]], size: int, *batches: Tensor) -> Sequence[Tensor]:
    """`function` of at most `size` entries of the `batches` at a time. `torch.export` gets them whole."""
    if torch.compiler.is_exporting() or len(batches[0]) <= size:
        return function(*batches)
    results = [function(*parts) for parts in zip(*(each.split(max(size, 1)) for each in batches), strict=True)]
    return [torch.cat(parts) for parts in zip(*results, strict=True)]


def is_everything(trials: Index, count: int) -> bool:
    """Whether these indices leave all `count` trials in place, so that nothing needs to be copied."""
    if not isinstance(trials, Tensor) or trials.dtype != torch.long or len(trials) != count:
        return False
    return torch.equal(trials, torch.arange(count, device=trials.device))


def where_true(mask: Tensor) -> Tensor:
    """The indices at which a one-dimensional mask holds."""
    return mask.nonzero()[:, 0]


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[t, index[t]]` for each trial t: [trials, choices, ...] to [trials, ...]."""
    return values[torch.arange(len(index), device=index.device), index]


def phasor(phase: Tensor) -> Tensor:
    """exp(j phase). Faster than `torch.polar` and `torch.exp`."""
    return torch.complex(phase.cos(), phase.sin())


def power(values: Tensor) -> Tensor:
    """|values|², with a finite gradient at zero."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def energy(values: Tensor, axes: int = 1) -> Tensor:
    """The sum of |values|² over the last `axes` axes, in one pass over memory."""
    parts = torch.view_as_real(values.resolve_conj()).flatten(-axes - 1)
    return torch.linalg.vector_norm(parts, dim=-1).square()


def summed_power(field: Tensor, correlate: Callable[[Tensor], Tensor], width: int) -> Tensor:
    """Σ over rows of |correlate(field)|² for `field` [trials, rows, ...], in blocks, if a row gives `width` numbers."""
    rows = min(field.shape[1], max(1, BLOCK // width))

    def squares(part: Tensor) -> Tensor:
        parts = torch.view_as_real(correlate(part)).square()
        return parts.sum(1) if part.shape[1] > 1 else parts[:, 0]

    blocks = field.split(max(1, BLOCK // (width * rows)))
    sums = (functools.reduce(torch.add, map(squares, block.split(rows, 1))) for block in blocks)
    return torch.cat([parts[..., 0] + parts[..., 1] for parts in sums])


def peak_amplitude(values: Tensor) -> Tensor:
    """Each trial's largest real or imaginary part: a scale that cannot underflow. 0 for a zero trial."""
    parts = torch.view_as_real(values.detach().resolve_conj()).flatten(1)
    return torch.maximum(parts.amax(1), -parts.amin(1))


def scaled(values: Tensor, factor: Tensor) -> Tensor:
    """Complex `values` [trials, ...] times a real `factor` [trials], without complex arithmetic."""
    parts = torch.view_as_real(values.resolve_conj())
    return torch.view_as_complex((parts * factor.to(parts.dtype).view(-1, *[1] * values.ndim)).contiguous())


def normalised(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each trial over its peak amplitude, and that amplitude. A zero trial stays zero."""
    amplitude = peak_amplitude(values)
    return scaled(values, 1 / safe_divisor(amplitude)), amplitude


def safe_divisor(values: Tensor) -> Tensor:
    """`values` with 1 in place of 0: a divisor for numerators that vanish with it."""
    return torch.where(values == 0, 1, values)


def inverse_energy(energies: Tensor) -> Tensor:
    """1 / `energies` [trials, ...], and 0 for what is only rounding beside the trial's largest."""
    largest = energies.flatten(1).amax(1).view(-1, *[1] * (energies.ndim - 1))
    seen = energies > torch.finfo(energies.dtype).eps * largest
    return torch.where(seen, 1 / torch.where(seen, energies, 1), 0)


def solve_gram(gram: Tensor, right: Tensor, ridge: Tensor | None = None) -> Tensor:
    """Solve `gram` [trials, groups, n, n] for `right` [trials, groups, n, columns].

    `ridge` [trials] is relative to the mean of the diagonal. An unknown with a zero there, as the gain of an unused
    slot, is left out of that mean and comes out as zero. `torch.linalg.lstsq` is not repeatable in batches.
    """
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    used = diagonal != 0
    relative = RIDGE[diagonal.dtype] if ridge is None else RIDGE[diagonal.dtype] + ridge[:, None]
    load = (diagonal.sum(-1) / used.sum(-1).clamp_min(1) * relative).clamp_min(torch.finfo(diagonal.dtype).tiny)
    return torch.linalg.solve_ex(gram + torch.diag_embed(torch.where(used, load[..., None], 1)), right).result


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` eagerly inside `torch.compile`, which cannot trace complex tensors of data-dependent shapes."""

    @functools.wraps(function)
    def eager(*args: P.args, **kwargs: P.kwargs) -> R:
        # The compiler takes seconds to import, and nothing is being compiled until someone has done so.
        run = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return run(*args, **kwargs)

    return eager


def without_autocast(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` in the precision of its input, also inside `torch.autocast`.

    Complex kernels have no half precision, and the phase across an array needs more digits than that has.
    """

    @functools.wraps(function)
    def in_full_precision(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, AUTOCAST_DEVICES):
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    return in_full_precision


def _ordinary(result: Any) -> Any:
    """Tensors from inference mode as ordinary ones on the same memory, also inside batches, tuples and lists."""
    if isinstance(result, tuple | list):
        return type(result)(map(_ordinary, result))
    if isinstance(result, Batch):
        return result.map(_ordinary)
    if not isinstance(result, Tensor):
        return result
    tensor = result.resolve_conj().resolve_neg()
    return tensor.new_empty(0).set_(tensor.untyped_storage(), tensor.storage_offset(), tensor.shape, tensor.stride())


def faster_without_gradients(function: Callable[P, R]) -> Callable[P, R]:
    """Under `no_grad`, run `function` in inference mode, where small tensor calls cost a fifth less.

    Its result holds ordinary tensors, which the caller may change in place or train on.
    """

    @functools.wraps(function)
    def in_inference_mode(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.is_grad_enabled() or torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode():
            result = function(*args, **kwargs)
        return cast(R, _ordinary(result))

    return in_inference_mode


def constant(build: Callable[P, R]) -> Callable[P, R]:
    """Cache tensors that depend on hashable arguments only.

    They are built outside inference mode, or a later training step could not use them, and on the
    CPU, which always has double precision. The builder moves them to their device.
    """

    @functools.wraps(build)
    def outside_inference_mode(*args: P.args, **kwargs: P.kwargs) -> R:
        with torch.inference_mode(False), torch.device("cpu"):
            return build(*args, **kwargs)

    return functools.lru_cache(maxsize=16)(outside_inference_mode)  # type: ignore[return-value]


@constant
def random_phases(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Unit phasors. All trials and calls share them, so an estimate is repeatable and independent of its batch."""
    turns = torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return phasor(2 * torch.pi * turns).to(device, dtype)


def same_values(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Whether two lists of tensors and plain values are equal. Tensors must agree in type and device too."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return a is b or ((a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b))
        return type(a) is type(b) and bool(a == b)

    return len(first) == len(second) and all(map(same, first, second))


class Memo(Generic[R]):
    """The last result of a computation, kept while its inputs hold the same values. It is copied and pickled empty.

    It compares with its own copy of the inputs: an optimiser's step keeps a tensor's identity, and a write through
    `.data` or NumPy keeps its version counter too.
    """

    def __init__(self) -> None:
        self._entry: tuple[list[Any], R] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    @property
    def result(self) -> R | None:
        """What is kept, if anything."""
        return None if self._entry is None else self._entry[1]

    def get(self, inputs: Sequence[Any], build: Callable[[], R]) -> R:
        """`build()`, which depends on the tensors and plain values in `inputs` alone.

        A result that needs a gradient is never kept, because the first backward pass frees its graph.
        """
        if torch.is_grad_enabled() and any(isinstance(each, Tensor) and each.requires_grad for each in inputs):
            return build()
        entry = self._entry
        if entry is None or not same_values(entry[0], inputs):
            entry = self._entry = None  # Two results may not fit in memory.
            # Outside inference mode, or a later training step could not use the result.
            with torch.inference_mode(False), torch.no_grad():
                copies = [each.clone() if isinstance(each, Tensor) else each for each in inputs]
                entry = self._entry = (copies, build())
        return entry[1]


def principal_axes(columns: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """The eigenvectors [..., rows, rows] of Σ weights x xᴴ over the `columns` x, weakest first; no gradient."""
    columns = columns.detach()
    matrix = (columns * weights) @ columns.mH
    # LAPACK may fail to converge on many eigenvalues that are zero but for rounding. A tiny ridge prevents it.
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    diagonal += torch.finfo(matrix.dtype).eps * diagonal.real.amax(-1, keepdim=True)
    return torch.linalg.eigh(matrix).eigenvectors
