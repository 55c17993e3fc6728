"""The soft threshold on a dictionary."""

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import check_choice, check_positive
from nf_torch.physics.dictionary import checked_dictionary
from nf_torch.physics.system import System
from nf_torch.tensors import energy, power, safe_divisor
from nf_torch.unfolding.denoisers.angle_delay import AngleDelay
from nf_torch.unfolding.denoising import ArrayDenoiser, Denoise, Denoised
from nf_torch.unfolding.learned import scalar


class _OwnAtoms:
    """A user's `dictionary` W as `AngleDelay` offers its frame: Wᴴ x, and W u / ‖W‖², for atoms of unit norm.

    Atoms that all subcarriers share are also taken over the delays. Coefficients are [trials, 1, 1, rows, atoms].
    """

    def __init__(self, system: System, dictionary: Tensor, like: Tensor) -> None:
        atoms = dictionary.to(like).reshape(-1, *dictionary.shape[-2:])
        self.atoms = atoms * safe_divisor(energy(atoms.mT)).rsqrt()[:, None]
        self.gain = torch.linalg.eigvalsh(self.atoms.detach() @ self.atoms.detach().mH).amax()
        self.order = torch.tensor(system.offsets.argsort(), device=like.device) if dictionary.ndim == 2 else None

    def analyse(self, field: Tensor) -> Tensor:
        if self.order is not None:
            field = torch.fft.ifft(field[:, self.order], dim=1, norm="ortho")
        return torch.einsum("tmn,mna->tma", field, self.atoms.conj())[:, None, None]

    def synthesize(self, cells: Tensor) -> Tensor:
        field = torch.einsum("tma,mna->tmn", cells[:, 0, 0], self.atoms) / self.gain
        return field if self.order is None else torch.fft.fft(field, dim=1, norm="ortho")[:, self.order.argsort()]


class SoftThreshold(ArrayDenoiser):
    r"""A denoiser that shrinks each coefficient u of a dictionary over delays and directions:

    .. math::

        \eta(u) = u \left( 1 - \left( \frac{\theta \sqrt{\tau}}{|u|} \right)^p \right)_+

    τ is the variance of the input's error. θ and p are learnable; p starts at 1, the soft threshold, and a larger p
    shrinks strong coefficients less. Within `Unrolled` the coefficients pass from layer to layer, so that "ista" is
    ISTA on the dictionary.

    Args:
        dictionary: "beams" for plane waves, or "polar" for up to ten rings of distance too. Or your own atoms, complex,
            [antennas, atoms] or [subcarriers, antennas, atoms]; an `nn.Parameter` trains. They are scaled to unit norm,
            and serve this system alone.
        threshold: θ.
    """

    def __init__(self, system: System, dictionary: str | Tensor = "beams", threshold: float = 1.5) -> None:
        super().__init__(system)
        self.dictionary: str | Tensor
        if isinstance(dictionary, str):
            self.dictionary = check_choice("dictionary", dictionary, ("beams", "polar"))
        else:
            self.dictionary, self.fits_any_system = checked_dictionary(dictionary, system), False
        self._order = np.arange(system.num_antennas) if system.line_order is None else system.line_order
        self.threshold, self.exponent = scalar(check_positive("threshold", threshold)), scalar(1)

    def forward(self, noisy: Tensor, variance: Tensor) -> Tensor:
        return self._shrunk(noisy, variance, None).clean

    def in_layer(self, noisy: Tensor, variance: Tensor, layer: Denoise) -> Denoised:
        return self._shrunk(noisy, variance, layer.memory)

    @torch.no_grad()
    def project(self) -> None:
        self.threshold.clamp_(min=0.01)
        self.exponent.clamp_(min=0.1)

    def _shrunk(self, noisy: Tensor, variance: Tensor, last: Tensor | None) -> Denoised:
        frame: AngleDelay | _OwnAtoms
        if isinstance(self.dictionary, str):
            frame = AngleDelay(self.system, self.dictionary == "polar")
        else:  # An estimator sorts a line's antennas, and its system then lists them in order.
            is_sorted = self.system.line_order is None
            frame = _OwnAtoms(
                self.system, self.dictionary[..., self._order.tolist(), :] if is_sorted else self.dictionary, noisy
            )
        cells = frame.analyse(noisy) if last is None else last + frame.analyse(noisy - frame.synthesize(last))
        level = self.threshold.square() * variance.expand_as(noisy.real).mean((1, 2)).view(-1, 1, 1, 1, 1)
        excess = (power(cells) / level.clamp_min(torch.finfo(level.dtype).tiny ** 0.5)).clamp_min(1)
        loss = (excess.log() * (-self.exponent / 2)).exp()
        cells = cells * (1 - loss)
        divergence = ((excess > 1) * (1 - (1 - self.exponent / 2) * loss)).flatten(1).mean(1)
        return Denoised(frame.synthesize(cells), divergence[:, None, None], memory=cells)
