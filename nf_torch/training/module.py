"""The LightningModule that trains any module from Pilots to Estimate."""

import math
from itertools import count
from statistics import fmean
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from nf_torch.files.checkpoint import Checkpoint, added_weights, describe
from nf_torch.screening.stage import Screening
from nf_torch.training.calibration import Calibrating
from nf_torch.training.examples import Examples, Group
from nf_torch.training.hooks import classical_twin, hook
from nf_torch.training.losses import training_loss, users_loss, validation_errors
from nf_torch.training.stopping import has_stalled, slurm_job

MONITOR = "validation/score_db"


class Unfolding(lightning.LightningModule):
    """Trains `estimator` on `examples`.

    Attributes:
        set_up: The config, which checkpoints record.
        calibrating: Pins a calibration before each validation.
        errors: Of each validation group in dB, from the last validation.
        classical_errors: The same for the classical twin, or for the array before its calibration, if there is one.
        front_end: The examples' front end, if that is learned too.
    """

    def __init__(
        self,
        estimator: nn.Module,
        examples: Examples,
        set_up: dict[str, Any],
        calibrating: Calibrating | None = None,
        screening: Screening | None = None,
    ) -> None:
        super().__init__()
        self.estimator, self.examples, self.set_up, self.calibrating = estimator, examples, set_up, calibrating
        self.front_end = examples.source.front_end if isinstance(examples.source.front_end, nn.Module) else None
        self.screening = screening or Screening()
        self.errors: list[float] = []
        self.classical_errors: list[float] = []

    def training_step(self, groups: list[Group], _: int) -> Tensor:
        objective, own = self.examples.recipe.objective, self.examples.recipe.loss
        # Dropout then draws the same in a resumed run as in an unbroken one.
        torch.manual_seed(hash((self.examples.source.seed, self.global_step, self.global_rank)))
        loss = torch.stack(
            [
                training_loss(self.estimator, group, objective, self.screening)
                if own is None
                else users_loss(own, self.estimator, group, self.screening)
                for group in groups
            ]
        ).mean()
        self.log("training/loss_db", loss, batch_size=1)
        # A step in which no path is found still has to reach every parameter, or other processes would wait.
        return loss + 0 * sum(parameter.sum().real for parameter in self.parameters())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for gradient in (parameter.grad for parameter in self.parameters() if parameter.grad is not None):
            # A peak that barely is one has a huge slope, which would stall Adam for many steps.
            (torch.view_as_real(gradient) if gradient.is_complex() else gradient).nan_to_num_(0, 0, 0).clamp_(-3, 3)

    def on_train_batch_end(self, *_: Any) -> None:
        if (project := hook(self.estimator, "project")) is not None:
            with torch.no_grad():
                project()

    def twin(self) -> nn.Module | None:
        """The estimator with nothing learned, if it offers that."""
        twin = classical_twin(self.estimator)
        return None if twin is None else twin.to(self.device).eval()

    def validation_step(self, groups: list[Group], _: int) -> None:
        objective = self.examples.recipe.objective
        if self.calibrating is not None:
            self.calibrating.pin()
        if not self.classical_errors or self.front_end is not None:
            rival = self.calibrating.untrained() if self.calibrating else self.twin()
            self.classical_errors = [] if rival is None else validation_errors(rival, groups, objective, self.screening)
        self.errors = validation_errors(self.estimator, groups, objective, self.screening)
        self.log(MONITOR, fmean(self.errors), batch_size=1, logger=False, sync_dist=True)

    def _learnable(self) -> list[dict[str, nn.Parameter]]:
        """By name: the estimator's steps and thresholds, and its networks' weights."""
        named = [(name, each) for name, each in self.estimator.named_parameters() if each.requires_grad]
        return [{name: each for name, each in named if (each.ndim > 0) == network} for network in (False, True)]

    def configure_optimizers(self) -> Any:
        recipe, (numbers, weights) = self.examples.recipe, self._learnable()
        groups = [
            {"params": list(numbers.values()), "lr": recipe.learning_rate},
            {"params": list(weights.values()), "lr": recipe.network_learning_rate},
        ]
        if self.front_end is not None:
            groups.append({"params": list(self.front_end.parameters()), "lr": recipe.front_end_learning_rate})
        optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99))
        steps = (self.trainer.max_epochs or 1) * recipe.steps_per_epoch
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def checkpoint(self) -> Checkpoint:
        """The estimator as it stands after a validation."""
        score = {
            "validation_db": fmean(self.errors),
            "classical_db": fmean(self.classical_errors) if self.classical_errors else None,
            "steps": self.global_step,
        }
        return self._described(self.estimator, score)

    def _described(self, estimator: nn.Module, score: dict[str, Any]) -> Checkpoint:
        source = self.examples.source
        return describe(estimator, source.system, self.set_up, self.examples.trained_range(), score, source.front_end)

    def fallback(self) -> Checkpoint | None:
        """In place of a calibration that explains the validation trials no better than none: the array as it was."""
        if self.calibrating is None or fmean(self.errors) < (before := fmean(self.classical_errors)):
            return None
        score = {"validation_db": before, "classical_db": before, "steps": 0}
        return self._described(self.calibrating.untrained(pinned=True), score)

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        added = added_weights(checkpoint, self.estimator)
        checkpoint["state_dict"] |= {f"estimator.{name}": tensor for name, tensor in added.items()}
        for optimizer in checkpoint.get("optimizer_states", ()) if added else ():
            # The optimiser finds a parameter's moments by its place in its group, so added ones get unused numbers.
            unused = count(sum(len(group["params"]) for group in optimizer["param_groups"]))
            for group, parameters in zip(optimizer["param_groups"], self._learnable(), strict=False):
                if len(group["params"]) < len(parameters):
                    stored = iter(group["params"])
                    group["params"] = [next(unused if name in added else stored) for name in parameters]

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        checkpoint.update(self.checkpoint(), stopped_early=has_stalled(checkpoint), slurm_job=slurm_job())
