"""An iteration around a denoiser, unrolled into layers."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError, check_choice, check_count, check_flag
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.series import Series
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.stage import Needs
from nf_torch.tensors import energy, safe_divisor, scaled
from nf_torch.unfolding.base import Estimator
from nf_torch.unfolding.denoisers.beam_gains import BeamGains
from nf_torch.unfolding.denoising import ArrayDenoiser, Denoise, Denoiser
from nf_torch.unfolding.grid import on_series
from nf_torch.unfolding.iterations.amp import AMP
from nf_torch.unfolding.iterations.ista import ISTA
from nf_torch.unfolding.iterations.oamp import OAMP
from nf_torch.unfolding.joint import joint_rest
from nf_torch.unfolding.problem import MOST_SUBCARRIERS, Problem, SeriesProblem

ITERATIONS = {"ista": ISTA, "amp": AMP, "oamp": OAMP}
MOST_LAYERS = 1000

Iteration = Callable[[Problem, Tensor, Any, Denoise], tuple[Tensor, Any]]
"""From the problem, the estimate x, a state that starts as None, and the denoiser, to the next x and state."""


@dataclass(frozen=True)
class Solution:
    """What the last layer leaves: `x` and the iteration's `state` in the domain of `problem`, and its `denoise`."""

    problem: Problem
    x: Tensor
    state: Any
    denoise: Denoise | None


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

    needs = Needs(all_measurements=False)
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
        return isinstance(self.denoiser_of(0), ArrayDenoiser)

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

    def estimate(self, pilots: Pilots) -> Estimate:
        observation = Observation.of(self.system, pilots)
        h, _ = self.solve(Problem.of(observation, observation.y), assess=False)
        return Estimate(scaled(h, observation.scale)).as_listed(self.system)

    def _over_snapshots(self, pilots: Pilots) -> Estimate:
        def solve(series: Series) -> Estimate:
            h = series.split(self.over_series(series, series.flat.y)[0])
            return Estimate(scaled(h, series.scale))

        return on_series(solve, pilots, self.system, self.screening, self.memory_budget_mb)

    def over_series(self, series: Series, signal: Tensor) -> tuple[Tensor, Tensor]:
        """As `solve`, for a `signal` [trials × snapshots, subcarriers, measurements].

        A user's denoiser gets the snapshot axis. `BeamGains` reads one spectrum off all snapshots, and the other
        built-in ones work on the principal components over them.
        """
        if isinstance(self.denoiser_of(0), BeamGains) and series.num_snapshots > 1:
            return joint_rest(series, signal)
        alone = series.num_snapshots == 1 and self.portable
        return self.solve(Problem.of(series.flat, signal) if alone else SeriesProblem.over(series, signal), assess=True)

    def rest_over_series(self, series: Series, signal: Tensor) -> tuple[Tensor, Tensor]:
        """`over_series` as a diffuse stage, which may leave nothing but noise in `signal`."""
        rest, error = self.over_series(series, signal)
        return (rest, error) if self.leaves_only_noise else Problem.of(series.flat, signal).with_leftover(rest, error)

    def behind(self, observation: Observation, first: Estimate) -> Estimate:
        """`first` plus this estimate of what it left in the pilots."""
        h = scaled(first.h, 1 / safe_divisor(observation.scale))
        problem = Problem.of(observation, observation.y - observation.operator.measure(h))
        rest, error = self.rest(problem, assess=first.predicted_nmse is not None)
        rest, error = (rest, error) if self.leaves_only_noise else problem.with_leftover(rest, error)
        total, noise = energy(h + rest, 2), problem.noise.flatten().double() * observation.scale.double() ** 2
        changes: dict[str, Any] = {"h": scaled(h + rest, observation.scale)}
        if first.noise_variance is not None:
            changes["noise_variance"] = noise
        if first.predicted_nmse is not None:
            predicted = first.predicted_nmse.detach() + error / safe_divisor(total.detach() + error)
            changes["predicted_nmse"] = predicted.clamp_max(1)
        if first.diffuse_share is not None:
            changes["diffuse_share"] = (energy(rest, 2) / safe_divisor(total)).clamp_max(1)
        return replace(first, **changes)

    def rest(self, problem: Problem, assess: bool) -> tuple[Tensor, Tensor]:
        """As `solve`, for a diffuse channel, which cannot be completed where Φ is blind."""
        return problem.without_guesses(*self.solve(problem, assess))

    def solve(self, problem: Problem, assess: bool) -> tuple[Tensor, Tensor]:
        """The channel [trials, subcarriers, antennas], and the error that `solve_band` gives, summed over the band."""
        observation, count = problem.observation, problem.signal.shape[1]
        if count <= MOST_SUBCARRIERS or not self.portable:
            return self.solve_band(problem, assess)
        order = torch.tensor(problem.system.offsets.argsort(), device=problem.signal.device)
        bands = (
            replace(problem, observation=observation.on(band), signal=problem.signal[:, band])
            for band in order.chunk(-(-count // MOST_SUBCARRIERS))
        )
        channels, errors = zip(*(self.solve_band(band, assess) for band in bands), strict=True)
        return torch.cat(channels, 1)[:, order.argsort()], torch.stack(errors).sum(0)

    def solve_band(self, problem: Problem, assess: bool) -> tuple[Tensor, Tensor]:
        """The channel, and [trials] the energy of its error if asked to `assess` that, else 0."""
        solution = self.iterate(problem)
        error = problem.noise.new_zeros(len(problem.noise))
        if assess and solution.denoise is not None:
            error = solution.problem.total(solution.denoise.error())
        return solution.problem.restored(solution.x), error

    def iterate(self, problem: Problem) -> Solution:
        """Run the layers from x = 0."""
        if isinstance(first := self.denoiser_of(0), ArrayDenoiser):
            problem = first.domain(problem)
        x, state = problem.zeros(), None
        denoise: Denoise | None = None
        for depth, layer in enumerate(self.layers if len(x) else ()):
            memory = None if denoise is None else denoise.remembered()
            denoise = Denoise(self.denoiser_of(depth), problem, self.system, depth, memory)
            match layer(problem, x, state, denoise):
                case (Tensor() as new, state) if new.shape == x.shape:
                    x = new
                case _:
                    raise InputError(f"An iteration must return x and a state, with x of the shape {list(x.shape)}.")
        return Solution(problem, x, state, denoise)
