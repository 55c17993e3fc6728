"""What TensorBoard shows of a training run."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import lightning
import matplotlib as mpl
import torch
from matplotlib.figure import Figure
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.sbl_net import SBLNet
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.evaluation.style import RC
from nf_torch.training.examples import Group
from nf_torch.training.figures import SHOWCASE_SNR_DB, calibration_figure, error_figure, spectrum_figure
from nf_torch.training.hooks import estimate, hook
from nf_torch.training.losses import validation_errors
from nf_torch.training.module import MONITOR, Unfolding
from nf_torch.unfolding.unrolled import Unrolled


class Board(lightning.Callback):
    """Logs after each validation. The classical mode is a run of its own, so the two share their charts."""

    def __init__(self, folder: Path, groups: list[Group]) -> None:
        self.folder, self.groups = folder, groups

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.logger is not None:
            trainer.logger.log_hyperparams(dict(_flattened(module.set_up)), {MONITOR: math.nan})

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if not trainer.is_global_zero or getattr(trainer, "fast_dev_run", False):
            return
        assert isinstance(module, Unfolding)
        step, twin = trainer.global_step, module.twin()
        unfolded: SummaryWriter = trainer.logger.experiment  # type: ignore[union-attr]
        with torch.no_grad():
            for tag, value in self._scalars(module, module.estimator, module.errors):
                unfolded.add_scalar(tag, value, step)
            if twin is not None:
                with SummaryWriter(str(self.folder / "classical")) as classical:
                    for tag, value in self._scalars(module, twin, module.classical_errors):
                        classical.add_scalar(tag, value, step)
            with mpl.rc_context(RC):
                for tag, figure in self._figures(module, twin):
                    unfolded.add_figure(tag, figure, step, close=False)
        unfolded.flush()

    def _scalars(self, module: Unfolding, estimator: nn.Module, errors: list[float]) -> Iterator[tuple[str, float]]:
        yield MONITOR, fmean(errors)
        if module.calibrating is not None:
            return
        by_snr = defaultdict(list)
        for group, error in zip(self.groups, errors, strict=True):
            by_snr["" if group.ideal else "_real_channels", group.snr_db].append(error)
        for (kind, snr_db), values in by_snr.items():
            if snr_db is not None:
                yield f"nmse_db_by_snr{kind}/{snr_db:+g} dB", fmean(values)
        if isinstance(estimator, Unfoldable | Unrolled | SBLNet):
            showcase = _showcase(self.groups).to(module.device)
            for depth in range(1, estimator.num_layers + 1):
                shallow = estimator.view(estimator.system, "auto", depth)
                yield f"nmse_db_after_layer/{depth}", validation_errors(shallow, [showcase])[0]
        for name, parameter in estimator.named_parameters():
            if parameter.ndim == 0 and not parameter.is_complex():
                layer = re.fullmatch(r"layers\.(\d+)\.(.+)", name)
                yield f"{layer[2]}/layer {int(layer[1]) + 1}" if layer else name.replace(".", "/"), float(parameter)
            elif isinstance(estimator, Unfoldable) and name in estimator.added_weights():
                _, index, own = name.split(".", 2)
                yield f"{own} (rms)/layer {int(index) + 1}", float(parameter.abs().square().mean().sqrt())

    def _figures(self, module: Unfolding, twin: nn.Module | None) -> Iterator[tuple[str, Figure]]:
        estimator, showcase = module.estimator, _showcase(self.groups).to(module.device).current()
        if module.calibrating is not None:
            yield "calibration", calibration_figure(module.calibrating.estimator)
            return
        if (own := hook(estimator, "figures")) is not None:
            yield from own(showcase.pilots, showcase.h).items()
        tag = "errors"
        if isinstance(estimator, Unfoldable):
            yield "angle_spectrum", spectrum_figure(estimator, showcase)
            real = [group for group in self.groups if not group.ideal]
            if not isinstance(estimator, CoherentDLOMP) or not real:
                return
            tag, showcase = "diffuse_rest", _showcase(real).to(module.device).current()
        if showcase.h is not None:
            pilots, models = showcase.pilots[:1], {"classical": twin, "learned": estimator}
            estimates = {
                name: estimate(model, pilots, showcase.num_paths, module.screening).h
                for name, model in models.items()
                if model is not None
            }
            first_snapshots = {name: h.flatten(0, -3)[:1] for name, h in estimates.items()}
            yield (
                tag,
                error_figure(pilots.front_end.system.one_snapshot, showcase.h.flatten(0, -3)[:1], first_snapshots),
            )


def _showcase(groups: list[Group]) -> Group:
    return min(groups, key=lambda group: abs((group.snr_db or 0) - SHOWCASE_SNR_DB))


def _flattened(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value if isinstance(value, int | float) else str(value)
