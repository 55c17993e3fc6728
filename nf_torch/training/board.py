"""What TensorBoard shows of a training run."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import lightning
import matplotlib as mpl
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.evaluation.style import RC, new_figure
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.steering import steering_vector
from nf_torch.tensors import power, safe_divisor
from nf_torch.training.examples import Group
from nf_torch.training.losses import validation_errors
from nf_torch.training.module import MONITOR, Unfolding

SHOWCASE_SNR_DB = 10


class Board(lightning.Callback):
    """Logs after each validation. The classical mode is a run of its own, so the two share their charts."""

    def __init__(self, folder: Path, groups: list[Group]) -> None:
        self.folder, self.groups = folder, groups

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.logger is not None:
            trainer.logger.log_hyperparams(dict(_flattened(module.set_up)), {MONITOR: math.nan})

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        assert isinstance(module, Unfolding)
        calibrating = module.examples.recipe.objective == "calibration"
        estimator, step = module.estimator, trainer.global_step
        showcase = _showcase(self.groups).to(module.device)
        unfolded: SummaryWriter = trainer.logger.experiment  # type: ignore[union-attr]
        with SummaryWriter(str(self.folder / "classical")) as classical, torch.no_grad():
            for writer, model, errors in (
                (unfolded, estimator, module.errors),
                (classical, estimator.classical().to(module.device), module.classical_errors),
            ):
                writer.add_scalar(MONITOR, fmean(errors), step)
                for tag, value in () if calibrating else self._scalars(model, errors, showcase):
                    writer.add_scalar(tag, value, step)
            with mpl.rc_context(RC):
                figure = _calibration_figure(estimator) if calibrating else _spectrum_figure(estimator, showcase)
                unfolded.add_figure("calibration" if calibrating else "angle_spectrum", figure, step, close=False)
                real = [group for group in self.groups if not group.ideal and group.h is not None]
                if isinstance(estimator, CoherentDLOMP) and not calibrating and real:
                    figure = _rest_figure(estimator, _showcase(real).to(module.device))
                    unfolded.add_figure("diffuse_rest", figure, step, close=False)
        unfolded.flush()

    def _scalars(self, estimator: Unfoldable, errors: list[float], showcase: Group) -> Iterator[tuple[str, float]]:
        by_snr = defaultdict(list)
        for group, error in zip(self.groups, errors, strict=True):
            by_snr["" if group.ideal else "_real_channels", group.snr_db].append(error)
        for (kind, snr_db), values in by_snr.items():
            if snr_db is not None:
                yield f"nmse_db_by_snr{kind}/{snr_db:+g} dB", fmean(values)
        for depth, layer in enumerate(estimator.layers, 1):
            shallow = estimator.view(estimator.system, "auto", depth)
            yield f"nmse_db_after_layer/{depth}", validation_errors(shallow, [showcase])[0]
            for name, parameter in layer.named_parameters():
                yield f"{name}/layer {depth}", float(parameter)
        for name, parameter in estimator.named_parameters():
            if parameter.ndim == 0 and not name.startswith("layers."):
                yield name.replace(".", "/"), float(parameter)


def _showcase(groups: list[Group]) -> Group:
    return min(groups, key=lambda group: abs((group.snr_db or 0) - SHOWCASE_SNR_DB))


def _flattened(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value if isinstance(value, int | float) else str(value)


def _spectrum_figure(estimator: Unfoldable, showcase: Group) -> Figure:
    """The spectrum of a user near the closest distance, where the initial dictionary is most blurred."""
    front_end, like = showcase.pilots.front_end[:1], showcase.pilots.y.real
    assert isinstance(front_end, FrontEnd)
    system = front_end.system
    distance = 1.05 * system.distance_range[0]
    h = steering_vector(system, like.new_tensor([0.1]), like.new_tensor([distance]))
    pilots = front_end.observe(h, SHOWCASE_SNR_DB, stream="validation")
    cos_angles, spectra = (tensor.cpu() for tensor in estimator.view(system, 1).angle_spectra(pilots))
    figure = new_figure()
    axes = figure.add_subplot()
    for depth, spectrum in enumerate(spectra[0]):
        colour = mpl.colormaps["viridis"](0.9 * (1 - depth / (len(spectra[0]) - 1)))
        label = f"After layer {depth}" if depth else "Before the layers"
        axes.plot(cos_angles, 10 * (spectrum / spectra.max()).log10(), color=colour, label=label)
    axes.axvline(0.1, color="black", linestyle=":", label="True angle")
    axes.set(xlim=(-0.1, 0.3), ylim=(-30, 1), xlabel=r"$\cos\theta$", ylabel="Power (dB)")
    axes.set_title(f"Angle spectrum of a user at {distance:.3g} m")
    figure.legend(loc="outside right center")
    return figure


def _rest_figure(estimator: CoherentDLOMP, group: Group) -> Figure:
    """One trial's angle-delay spectrum: the truth, and the errors of the classical and the learned gains."""
    assert group.h is not None
    pilots, h, system = group.pilots[:1], group.h[0], group.pilots.front_end.system
    learned = estimator.view(system, "auto")
    errors = (model(pilots).h[0] - h for model in (learned.classical().to(h.device), learned))
    beams = system.array.beams(1)
    spectra = [power(beams.analyse(torch.fft.ifft(each, dim=0))).flatten(1).cpu() for each in (h, *errors)]
    figure, peak = new_figure(9, 3), safe_divisor(spectra[0].max())
    titles = ("Channel", "Error, classical gains", "Error, learned gains")
    for axes, spectrum, title in zip(figure.subplots(1, 3, sharey=True), spectra, titles, strict=True):
        image = axes.imshow(10 * (spectrum / peak + 1e-9).log10(), vmin=-60, vmax=0, aspect="auto", origin="lower")
        axes.set(title=title, xlabel="Beam")
        axes.grid(False)
    figure.axes[0].set_ylabel("Delay tap")
    figure.colorbar(image, ax=figure.axes, label="Power (dB)")
    return figure


def _calibration_figure(estimator: Unfoldable) -> Figure:
    gains = torch.view_as_complex(estimator.group("calibration")[0].detach().cpu())
    figure = new_figure()
    for axes, values, label in zip(
        figure.subplots(2, sharex=True), (gains.abs(), gains.angle()), ("Gain", "Phase (rad)"), strict=True
    ):
        axes.plot(values, ".", markersize=3)
        axes.set_ylabel(label)
    axes.set_xlabel("Antenna")
    return figure
