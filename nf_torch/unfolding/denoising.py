"""How an iteration calls a denoiser: at unit power, and with its divergence where that is asked for."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError
from nf_torch.physics.system import System
from nf_torch.tensors import power, principal_axes, random_phases, safe_divisor
from nf_torch.unfolding.problem import Problem

Denoiser = Callable[[Tensor, Tensor], Tensor]
"""From `noisy` [trials, subcarriers, antennas] and its error's `variance` [trials, 1, 1] to the clean channel."""
# The probe's amplitude is this share of the error's, and at least the second share of the input's, for rounding.
PROBE_SHARE, LEAST_PROBE = 0.03, 1e-3


@dataclass(frozen=True)
class Denoised:
    """A denoiser's answer.

    Attributes:
        divergence: α, [batch, 1, 1], the mean of ∂ clean / ∂ noisy, if it is known.
        error: [batch, 1, 1], the variance that `clean` is thought to be off by, if it is not α times that of `noisy`.
        memory: What the denoiser gets back in the next layer.
        damping: [batch, 1, 1], the share of its update that message passing should take, if not the usual one.
    """

    clean: Tensor
    divergence: Tensor | None = None
    error: Tensor | None = None
    memory: Tensor | None = None
    damping: Tensor | None = None


class ArrayDenoiser(nn.Module):
    """A built-in denoiser. It reads only ratios of powers, so its weights serve any system and any scale."""

    # Whether it reads the snapshots of a trial together. Any other gets their principal components, one by one.
    joins_snapshots = False
    # Whether it leaves out subcarriers that were not measured. Any other gets them interpolated.
    skips_subcarriers = False
    # False if it holds a user's dictionary.
    fits_any_system = True

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system

    def on(self, system: System) -> Self:
        """The same weights at work on another system."""
        other = copy.copy(self)
        other.system = system
        return other

    def domain(self, problem: Problem) -> Problem:
        """The form of `problem` that the iteration should work on."""
        return problem

    def in_layer(self, noisy: Tensor, variance: Tensor, layer: "Denoise") -> Denoised:
        """`forward`, with all that the denoiser can add when it knows its `layer`."""
        return Denoised(self(noisy, variance))


def probed_divergence(denoiser: Denoiser, noisy: Tensor, variance: Tensor, clean: Tensor) -> Tensor:
    """α = Re bᴴ (D(q + ε b) - D(q)) / (ε n) for a random probe b (Ramani, Blu and Unser, 2008): [batch, 1, 1]."""
    with torch.no_grad():
        size = power(noisy).mean((1, 2), keepdim=True).sqrt()
        step = safe_divisor(torch.maximum(PROBE_SHARE * variance.sqrt(), LEAST_PROBE * size))
        # Turning the probe with the input keeps the estimate independent of a common phase.
        probe = random_phases(noisy.shape[1:], noisy.dtype, noisy.device)
        probe = probe * safe_divisor((noisy * probe.conj()).sum((1, 2), keepdim=True).sgn())
    change = denoiser(noisy + step * probe, variance) - clean
    return (probe.conj() * change).real.mean((1, 2), keepdim=True) / step


def _random_states(device: torch.device) -> dict[torch.Generator, Tensor]:
    """The states of the generators that dropout on `device` may draw from."""
    on_gpu = [torch.cuda.default_generators[device.index]] if device.type == "cuda" else []
    return {generator: generator.get_state() for generator in (torch.default_generator, *on_gpu)}


@contextlib.contextmanager
def _replaying(states: dict[torch.Generator, Tensor]) -> Iterator[None]:
    """Draw again what was drawn from these `states`, then go on as if nothing had been drawn."""
    present = {generator: generator.get_state() for generator in states}
    try:
        for generator, state in states.items():
            generator.set_state(state)
        yield
    finally:
        for generator, state in present.items():
            generator.set_state(state)


class Denoise:
    """One layer's denoiser, as its iteration calls it. Tensors are shaped as the problem's x and `noise`.

    Attributes:
        depth: The layer's index, from 0.
        remaining: The number of layers that follow.
        memory: What the denoiser left in the layer before.
        unexplained: v, the variance per antenna that the layer started from, if the iteration has set it.
    """

    def __init__(
        self, denoiser: Denoiser, problem: Problem, depth: int = 0, remaining: int = 0, memory: Tensor | None = None
    ) -> None:
        self.denoiser = denoiser.on(problem.system) if isinstance(denoiser, ArrayDenoiser) else denoiser
        self.problem, self.depth, self.remaining, self.memory = problem, depth, remaining, memory
        self.unexplained: Tensor | None = None
        self._observation, self._order = problem.observation, problem.observation.grid.line_order
        self._last: tuple[Tensor, Tensor, Denoised] | None = None
        self._states: dict[torch.Generator, Tensor] = {}

    def __call__(self, noisy: Tensor, variance: Tensor) -> Tensor:
        """The clean x."""
        if isinstance(self.denoiser, ArrayDenoiser):
            answer = self._built_in(self.denoiser, noisy, variance)
        else:
            self._states = _random_states(noisy.device)
            answer = Denoised(self._at_unit_power(noisy, variance))
        self._last = noisy, variance, answer
        return answer.clean

    def _built_in(self, denoiser: ArrayDenoiser, noisy: Tensor, variance: Tensor) -> Denoised:
        """Over snapshots, it works on their principal components, in which a slow channel is gathered in a few."""
        if self.problem.snapshots == 1 or denoiser.joins_snapshots:
            return denoiser.in_layer(noisy, variance, self)
        observation = self._observation
        fields = observation.split(self.problem.back_project(self.problem.signal).detach()).flatten(2)
        axes = principal_axes(fields)

        def turned(values: Tensor, matrix: Tensor) -> Tensor:
            return (matrix @ observation.split(values).flatten(2)).view_as(values)

        components, variance = turned(noisy, axes.mH), observation.pooled(variance)
        answer = denoiser.in_layer(components, variance, self)
        divergence = answer.divergence
        if divergence is None:
            divergence = probed_divergence(denoiser, components, variance, answer.clean).clamp_min(0)
        return replace(answer, clean=turned(answer.clean, axes), divergence=observation.pooled(divergence))

    def divergence(self) -> Tensor:
        """α of the last call: the denoiser's own if it offers one, else probed."""
        noisy, variance, answer = self._answered()
        if answer.divergence is not None:
            return answer.divergence
        if (own := getattr(self.denoiser, "divergence", None)) is not None:
            given = torch.as_tensor(own(*self._inputs(noisy, variance))).real.to(variance)
            trials = len(self._observation)
            if given.ndim and len(given) not in (1, trials):
                raise InputError(f"The denoiser's divergence is {list(given.shape)}; give [{trials}], one a trial.")
            given = given.reshape(len(given) if given.ndim else 1, -1).mean(1).expand(trials)
            return given.repeat_interleave(len(noisy) // trials)[:, None, None]
        observation = self._observation

        def whole(values: Tensor) -> Tensor:
            """A trial's snapshots as one input, as the denoiser may mix them and each needs a probe of its own."""
            return observation.split(values).flatten(1, 2)

        def denoiser(moved: Tensor, _: Tensor) -> Tensor:
            return whole(self._at_unit_power(moved.view_as(noisy), variance))

        with _replaying(self._states):  # The probe's pass must draw the same dropout.
            divergence = probed_divergence(
                denoiser, whole(noisy), observation.split(variance).mean(1), whole(answer.clean)
            )
        return observation.repeated(divergence.clamp_min(0))

    def damping(self) -> Tensor | None:
        """The damping that the last answer asks for, if any."""
        return self._answered()[2].damping

    @torch.no_grad()
    def error(self) -> Tensor:
        """The variance that the last answer is off by. For a posterior mean it is α τ."""
        _, variance, answer = self._answered()
        return variance * self.divergence() if answer.error is None else answer.error

    def remembered(self) -> Tensor | None:
        """The next layer's `memory`."""
        return None if self._last is None else self._last[2].memory

    def _answered(self) -> tuple[Tensor, Tensor, Denoised]:
        if self._last is None:
            raise InputError("The iteration has not denoised yet; call denoise(noisy, variance) first.")
        return self._last

    def _reorders(self) -> bool:
        """Estimators sort a line's antennas, but a user's denoiser sees them as the system lists them."""
        return self._order is not None and not isinstance(self.denoiser, ArrayDenoiser)

    def _has_snapshot_axis(self) -> bool:
        """A user's denoiser gets that axis if the system has it."""
        return bool(self._observation.grid.snapshot_axis) and not isinstance(self.denoiser, ArrayDenoiser)

    def _inputs(self, noisy: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        unit, real = self.problem.channel_power, _precision(self.denoiser) or variance.dtype
        if self._reorders():
            noisy = noisy[..., torch.tensor(self._order).argsort()]
        noisy, variance = (noisy * unit.rsqrt()).to(real.to_complex()), (variance / unit).to(real)
        split = self._observation.split
        return (split(noisy), split(variance)) if self._has_snapshot_axis() else (noisy, variance)

    def _at_unit_power(self, noisy: Tensor, variance: Tensor) -> Tensor:
        given, level = self._inputs(noisy, variance)
        try:
            clean: Any = self.denoiser(given, level)
        except (RuntimeError, ValueError) as error:
            if self._has_snapshot_axis():
                error.add_note("With snapshots, a denoiser gets noisy as [trials, snapshots, subcarriers, antennas].")
            raise
        if not isinstance(clean, Tensor) or clean.shape != given.shape or not clean.is_complex():
            got = f"{clean.dtype} {list(clean.shape)}" if isinstance(clean, Tensor) else f"a {type(clean).__name__}"
            raise InputError(f"The denoiser returned {got}; return a complex tensor {list(given.shape)}, as it got.")
        clean = clean[..., torch.tensor(self._order)] if self._reorders() else clean
        return clean.to(noisy.dtype).reshape(noisy.shape) * self.problem.channel_power.sqrt()


def _precision(denoiser: Denoiser) -> torch.dtype | None:
    """The real type of a user's network, whose layers refuse any other."""
    if not isinstance(denoiser, nn.Module) or isinstance(denoiser, ArrayDenoiser):
        return None
    types = (each.dtype.to_real() for each in (*denoiser.parameters(), *denoiser.buffers()) if each.ndim)
    return next((each for each in types if each in (torch.float32, torch.float64)), None)
