"""The pictures that TensorBoard shows after each validation."""

import matplotlib as mpl
import torch
from matplotlib.figure import Figure
from torch import Tensor

from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.evaluation.style import new_figure
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.steering import steering_vector
from nf_torch.physics.system import System
from nf_torch.tensors import power, safe_divisor
from nf_torch.training.examples import Group
from nf_torch.unfolding.denoisers.angle_delay import AngleDelay

SHOWCASE_SNR_DB = 10


def spectrum_figure(estimator: Unfoldable, showcase: Group) -> Figure:
    """The spectrum of a user near the closest distance, where the initial dictionary is most blurred."""
    front_end, like = showcase.pilots.flat().front_end[:1], showcase.pilots.y.real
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


def error_figure(system: System, h: Tensor, estimates: dict[str, Tensor]) -> Figure:
    """The angle-delay spectrum of one channel [1, subcarriers, antennas], and of the error of each named estimate."""
    fields = {"Channel": h} | {f"Error, {name}": estimate - h for name, estimate in estimates.items()}
    spectra = [
        power(AngleDelay(system).analyse(each.nan_to_num(0, 0, 0)))[0, 0].flatten(1).cpu() for each in fields.values()
    ]
    figure, peak = new_figure(3 * len(fields), 3), safe_divisor(spectra[0].max())
    for axes, spectrum, title in zip(figure.subplots(1, len(fields), sharey=True), spectra, fields, strict=True):
        image = axes.imshow(10 * (spectrum / peak + 1e-9).log10(), vmin=-60, vmax=0, aspect="auto", origin="lower")
        axes.set(title=title, xlabel="Beam")
        axes.grid(False)
    figure.axes[0].set_ylabel("Delay tap")
    figure.colorbar(image, ax=figure.axes, label="Power (dB)")
    return figure


def calibration_figure(estimator: Unfoldable) -> Figure:
    gains = torch.view_as_complex(estimator.group("calibration")[0].detach().cpu())
    figure = new_figure()
    for axes, values, label in zip(
        figure.subplots(2, sharex=True), (gains.abs(), gains.angle()), ("Gain", "Phase (rad)"), strict=True
    ):
        axes.plot(values, ".", markersize=3)
        axes.set_ylabel(label)
    axes.set_xlabel("Antenna")
    return figure
