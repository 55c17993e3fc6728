"""An iteration around a denoiser, unrolled into layers."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from nf_torch.errors import InputError, check_choice, check_count, check_flag
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.interpolation import completed
from nf_torch.fitting.observation import Observation
from nf_torch.physics.system import System
from nf_torch.tensors import Batch
from nf_torch.unfolding.base import Estimator
from nf_torch.unfolding.denoising import ArrayDenoiser, Denoise, Denoiser
from nf_torch.unfolding.iterations.amp import AMP
from nf_torch.unfolding.iterations.ista import ISTA
from nf_torch.unfolding.iterations.oamp import OAMP
from nf_torch.unfolding.problem import Problem
from nf_torch.unfolding.snapshots import on_whole_grid

ITERATIONS = {"ista": ISTA, "amp": AMP, "oamp": OAMP}
MOST_LAYERS = 1000
# Built-in denoisers take larger grids in blocks, as their cost grows with the cube of the subcarriers and snapshots.
MOST_SUBCARRIERS, MOST_SNAPSHOTS = 512, 16

Iteration = Callable[[Problem, Tensor, Any, Denoise], tuple[Tensor, Any]]
"""From the problem, the estimate x, a state that starts as None, and the denoiser, to the next x and state."""


def unroll(
    problem: Problem, layers: Sequence[tuple[Iteration, Denoiser]], x: Tensor | None = None, state: Any = None
) -> tuple[Tensor, Any, Denoise | None]:
    """Run the `layers`, each an iteration with its denoiser, from `x` (default: 0) and the iteration's `state`.

    Returns the last x and state, and the last layer's `Denoise`; None if the problem is empty.
    """
    x = problem.zeros() if x is None else x
    denoise: Denoise | None = None
    for depth, (iteration, denoiser) in enumerate(layers if len(x) else ()):
        memory = None if denoise is None else denoise.remembered()
        denoise = Denoise(denoiser, problem, depth, len(layers) - 1 - depth, memory)
        match iteration(problem, x, state, denoise):
            case (Tensor() as new, state) if new.shape == x.shape:
                x = new
            case _:
                raise InputError(f"An iteration must return x and a state, with x of the shape {list(x.shape)}.")
    return x, state, denoise


@dataclass(frozen=True)
class Solved(Batch):
    """A channel `h` [batch, subcarriers, antennas], and the energy [batch] of its expected `error` on the band."""

    h: Tensor
    error: Tensor


class _Function(nn.Module):
    """A plain function where a module is needed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function

    def forward(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _copies(function: Callable[..., Any], count: int) -> nn.ModuleList:
    """`function` itself and copies of it, each with weights of its own."""
    module = function if isinstance(function, nn.Module) else _Function(function)
    return nn.ModuleList([module, *(copy.deepcopy(module) for _ in range(count - 1))])


class Unrolled(Estimator):
    r"""An unfolded network: each layer takes a linear step towards the pilots, and then denoises.

    .. math::

        q = s + W (y - \Phi s), \qquad \hat{h} = D(q, \tau)

    The `iteration` sets the filter W, the variance τ of q's error, and the next s. It works on any array and front end.

    Args:
        denoiser: D, any module `denoiser(noisy, variance)` that returns the clean channel. `noisy` is complex,
            [trials, subcarriers, antennas], with the pilots scaled to unit power, and `variance` is [trials, 1, 1];
            with snapshots, both have that axis too. If it has a method `divergence(noisy, variance)`, that gives the
            mean of ∂D/∂q for each trial; otherwise a second pass with a random probe estimates it.
        iteration: "ista", "amp" or "oamp"; or a module `iteration(problem, x, state, denoise)` that returns the next x
            and state, of which each layer gets a copy.
        shared: Whether all layers share the denoiser's weights. Steps always belong to one layer.
    """

    # Whether it is known to explain all of its signal beyond the noise. A user's network may be untrained.
    leaves_only_noise = False

    def __init__(
        self,
        system: System,
        denoiser: Denoiser,
        num_layers: int = 4,
        iteration: str | Iteration = "oamp",
        shared: bool = True,
    ) -> None:
        super().__init__(system)
        if not callable(denoiser) or isinstance(denoiser, type):
            raise InputError(f"denoiser is {denoiser!r}; give a module that maps (noisy, variance) to the channel.")
        count = check_count("num_layers", num_layers, limit=MOST_LAYERS)
        if callable(iteration) and not isinstance(iteration, type):
            self.layers = _copies(iteration, count)
        else:
            kind = ITERATIONS[check_choice("iteration", iteration, ITERATIONS)]
            self.layers = nn.ModuleList(kind(last=depth == count - 1) for depth in range(count))
        self.shared = check_flag("shared", shared)
        self.denoiser: Any = denoiser if self.shared else _copies(denoiser, count)

    @property
    def num_layers(self) -> int:
        return len(self.layers)

    @property
    def portable(self) -> bool:
        """Whether the weights serve other systems too, so that training may vary the system."""
        return isinstance(first := self.denoiser_of(0), ArrayDenoiser) and first.fits_any_system

    def denoiser_of(self, depth: int) -> Denoiser:
        """The denoiser of the layer with this index."""
        return self.denoiser if self.shared else self.denoiser[depth]

    def view(self, system: System, num_paths: object = None, depth: int | None = None) -> Self:
        """The same parameters at work on another system, with only the first `depth` layers if given."""
        other = copy.copy(self)
        other._modules, other.system = {**self._modules, "layers": self.layers[:depth]}, system
        return other

    @torch.no_grad()
    def project(self) -> None:
        """After an optimiser's step: no built-in step goes below zero, and a denoiser's own `project` runs."""
        for layer in self.layers:
            for parameter in layer.parameters() if isinstance(layer, tuple(ITERATIONS.values())) else ():
                parameter.clamp_(min=0)
        for depth in range(1 if self.shared else self.num_layers):
            getattr(self.denoiser_of(depth), "project", lambda: None)()

    def estimate(self, observation: Observation) -> Estimate:
        observation = self._readable(observation)
        solved = self._in_blocks(observation, observation.signal, lambda problem: self.solve_block(problem, False))
        return Estimate(on_whole_grid(observation, solved.h))

    def rest(self, observation: Observation, signal: Tensor) -> Solved:
        """The diffuse channel in `signal` [batch, subcarriers, measurements], the pilots or a residual of them.

        It leaves nothing but noise in the signal, and is not completed where Φ is blind.
        """

        def solve(problem: Problem) -> Solved:
            solved = self.solve_block(problem, True)
            h, error = problem.without_guesses(*problem.unless_diverged(solved.h, solved.error))
            h, error = (h, error) if self.leaves_only_noise else problem.with_leftover(h, error)
            return Solved(h, error + problem.fill_error * problem.observation.energy_factor)

        if not getattr(self.denoiser_of(0), "skips_subcarriers", False) and observation.weights is not None:
            observation = completed(observation.with_signal(observation.masked(signal)))
            signal = observation.signal
        return self._in_blocks(observation, signal, solve)

    def _readable(self, observation: Observation) -> Observation:
        return observation if getattr(self.denoiser_of(0), "skips_subcarriers", False) else completed(observation)

    def _in_blocks(self, observation: Observation, signal: Tensor, solve: Callable[[Problem], Solved]) -> Solved:
        """`solve` on blocks of neighbouring snapshots and subcarriers. A user's denoiser gets the whole grid."""
        snapshots, subcarriers = observation.num_snapshots, observation.num_subcarriers
        if not self.portable or (snapshots <= MOST_SNAPSHOTS and subcarriers <= MOST_SUBCARRIERS):
            return solve(Problem.of(observation, signal))
        signal, order = (
            observation.split(signal),
            torch.tensor(observation.system.offsets.argsort(), device=signal.device),
        )
        blocks, rows = (
            np.array_split(np.lexsort((observation.ports, observation.times)), -(-snapshots // MOST_SNAPSHOTS)),
            [],
        )

        def joined(*bands: Tensor) -> Tensor:
            """The bands' channels lie side by side, and their energies add up."""
            return torch.cat(bands, 1)[:, order.argsort()] if bands[0].ndim > 1 else torch.stack(bands).sum(0)

        for block in blocks:
            part, values = observation.during(block), signal[:, block.tolist()].flatten(0, 1)
            bands = [
                solve(Problem.of(part.on(band), values[:, band]))
                for band in order.chunk(-(-subcarriers // MOST_SUBCARRIERS))
            ]
            whole = bands[0].map(joined, *bands[1:])
            rows.append(whole.map(part.split))
        return Solved.cat(rows, 1).map(lambda each: each[:, np.concatenate(blocks).argsort().tolist()].flatten(0, 1))

    def solve_block(self, problem: Problem, assess: bool) -> Solved:
        """Run the layers on one block. Its error is left at 0 unless it is to be `assess`ed, which may cost a pass."""
        first = self.denoiser_of(0)
        domain = first.domain(problem) if isinstance(first, ArrayDenoiser) else problem
        x, _, denoise = unroll(domain, [(layer, self.denoiser_of(depth)) for depth, layer in enumerate(self.layers)])
        error = (
            domain.total(denoise.error()) if assess and denoise is not None else torch.zeros_like(problem.fill_error)
        )
        return Solved(domain.restored(x), error)
