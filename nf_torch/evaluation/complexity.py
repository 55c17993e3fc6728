"""What any estimator costs: its parameters, and the operations that torch's `FlopCounterMode` sees."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode, flop_registry

from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.files.results import Row

aten = torch.ops.aten
# Operations depend on the data where an estimator stops early, so they are averaged over this many trials.
COUNTED_TRIALS = 8
NOTE = (
    "MFLOP counts real operations in matrix products, convolutions and attention, with torch's FlopCounterMode; a "
    "complex multiply-add is 8. It misses FFTs, solves, decompositions, elementwise work and all outside torch, so it "
    "is a lower bound. 'Not counted' names the first three where they ran. A complex parameter counts as 2."
)
# The costly work that the counter has no formula for, by parts of the operators' names.
UNCOUNTED = {
    "FFTs": ("_fft_",),
    "solves": ("solve", "cholesky", "linalg_inv", "linalg_lu", "lstsq", "pinv", "linalg_ldl"),
    "decompositions": ("linalg_eig", "linalg_svd", "linalg_qr", "geqrf"),
}


def _in_real_operations(formula: Callable[..., int]) -> Callable[..., int]:
    """`formula`, which takes a multiply-add for 2 operations, with 8 for a complex one."""

    def count(*args: Any, out_val: Any, **kwargs: Any) -> int:
        is_complex = isinstance(out_val, Tensor) and out_val.is_complex()
        return formula(*args, out_val=out_val, **kwargs) * (4 if is_complex else 1)

    count._get_raw = True  # type: ignore[attr-defined]  # The counter then passes tensors, and not their shapes.
    return count


def _formulas() -> dict[Any, Callable[..., int]]:
    """torch's formulas, and those that it lacks for products with a vector and for products in place."""
    formulas = {
        **flop_registry,
        aten.addmm_: flop_registry[aten.addmm],
        aten.baddbmm_: flop_registry[aten.baddbmm],
        **dict.fromkeys((aten.mv, aten.dot, aten.vdot), lambda first, *_, **__: 2 * first.numel()),
        **dict.fromkeys((aten.addmv, aten.addmv_), lambda _added, matrix, *_, **__: 2 * matrix.numel()),
    }
    return {operator: _in_real_operations(formula) for operator, formula in formulas.items()}


class _OperatorNames(TorchDispatchMode):
    """The names of the operators that run inside the block."""

    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.names.add(function.__name__)
        return function(*args, **(kwargs or {}))


def count_parameters(module: nn.Module) -> int:
    """The real numbers in the parameters of `module`, frozen ones included. A shared parameter counts once."""
    if isinstance(module, Unfoldable) and module.mode == "classical":  # It holds its constants as parameters.
        return 0
    return sum(each.numel() * (2 if each.is_complex() else 1) for each in module.parameters())


@torch.no_grad()
def count_operations(work: Callable[[], object], trials: int) -> Row:
    """Millions of real operations for each of the `trials` that `work` estimates, and the kinds of work left out."""
    with FlopCounterMode(display=False, custom_mapping=_formulas()) as counter, _OperatorNames() as seen:
        work()
    missed = [kind for kind, parts in UNCOUNTED.items() if any(part in name for part in parts for name in seen.names)]
    return {"mflop_per_estimate": counter.get_total_flops() / trials / 1e6, "not_counted": ", ".join(missed) or None}
