"""What the console and TensorBoard show of a site's prior."""

from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nf_torch.physics.system import System
from nf_torch.unfolding.site.mixture import Mixture
from nf_torch.unfolding.site.prior import SitePrior
from nf_torch.unfolding.site.spectrum import beam_powers


def _decibels(powers: Tensor) -> Tensor:
    """Relative to the largest, down to -50."""
    return 10 * (powers / powers.max()).clamp_min(1e-5).log10()


class SiteBoard:
    """Without a `folder` it is silent."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    @cached_property
    def _writer(self) -> Any:
        from torch.utils.tensorboard import SummaryWriter  # Slow to import.

        assert self.folder is not None
        return SummaryWriter(str(self.folder / "tensorboard" / "site"))

    def say(self, line: str) -> None:
        if self.folder is not None:
            print(line, flush=True)

    def score(self, label: str, tag: str, score: float, step: int = 0) -> None:
        self.say(f"{label}: validation {score:.2f} dB")
        if self.folder is not None:
            self._writer.add_scalar(f"validation/{tag}_db", score, step)

    def finish(self, system: System, prior: SitePrior) -> None:
        """The gain over the shipped weights' diffuse stage, and the prior's power over direction and delay."""
        own, general = prior.scores["validation_db"], prior.scores["classical_db"]
        self.say(f"The prior alone: validation {own:.2f} dB; the shipped weights' diffuse stage: {general:.2f} dB")
        if self.folder is None:
            return
        self._draw(system, prior.mixture)
        self._writer.add_scalar("gain_over_shipped_db", general - own, 0)
        self._writer.close()

    def _draw(self, system: System, mixture: Mixture) -> None:
        import matplotlib as mpl

        from nf_torch.evaluation.style import RC, new_figure

        frequency = torch.view_as_complex(mixture.frequency) if len(mixture.frequency) else torch.ones(1, 1)
        delays = _decibels(torch.fft.fft(torch.fft.ifft(frequency, dim=0), dim=1).diagonal().real)
        directions = _decibels(torch.fft.fftshift(beam_powers(system, mixture.common)))
        with mpl.rc_context(RC):
            figure = new_figure(9, 3)
            left, right = figure.subplots(1, 2)
            if len(directions) == 1:
                left.plot(torch.arange(directions.shape[1]) - directions.shape[1] // 2, directions[0])
                left.set(xlabel="Beam, from broadside", ylabel="Power (dB)")
            else:
                figure.colorbar(left.imshow(directions, aspect="auto", origin="lower"), ax=left, label="Power (dB)")
                left.set(xlabel="Beam", ylabel="Row of beams")
            right.plot(delays, ".-")
            right.set(xlabel="Delay tap", ylabel="Power (dB)")
            self._writer.add_figure("prior_power", figure, 0, close=False)
