"""The LightningModule that trains an unfolded estimator."""

import math
from statistics import fmean
from typing import Any

import lightning
import torch
from torch import Tensor

from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.files.checkpoint import Checkpoint, added_weights, describe
from nf_torch.training.calibration import Calibrating
from nf_torch.training.examples import Examples, Group
from nf_torch.training.losses import training_loss, validation_errors
from nf_torch.training.stopping import has_stalled, slurm_job

MONITOR = "validation/score_db"


class Unfolding(lightning.LightningModule):
    """Trains `estimator` on `examples`.

    Attributes:
        set_up: The config, which checkpoints record.
        calibrating: Pins a calibration before each validation.
        errors: Of each validation group in dB, from the last validation.
        classical_errors: The same for the classical mode, or for the array before its calibration.
    """

    def __init__(
        self, estimator: Unfoldable, examples: Examples, set_up: dict[str, Any], calibrating: Calibrating | None = None
    ) -> None:
        super().__init__()
        self.estimator, self.examples, self.set_up, self.calibrating = estimator, examples, set_up, calibrating
        self.errors: list[float] = []
        self.classical_errors: list[float] = []

    def training_step(self, groups: list[Group], _: int) -> Tensor:
        objective = self.examples.recipe.objective
        loss = torch.stack([training_loss(self.estimator, group, objective) for group in groups]).mean()
        self.log("training/loss_db", loss, batch_size=1)
        # A step in which no path is found still has to reach every parameter, or other processes would wait.
        return loss + 0 * sum(parameter.sum() for parameter in self.estimator.parameters())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for parameter in self.estimator.parameters():
            if parameter.grad is not None:
                # A peak that barely is one has a huge slope, which would stall Adam for many steps.
                parameter.grad.nan_to_num_(0, 0, 0).clamp_(-3, 3)

    def on_train_batch_end(self, *_: Any) -> None:
        self.estimator.project()

    def validation_step(self, groups: list[Group], _: int) -> None:
        objective = self.examples.recipe.objective
        if self.calibrating is not None:
            self.calibrating.pin()
        if not self.classical_errors:
            rival = self.calibrating.untrained() if self.calibrating else self.estimator.classical().to(self.device)
            rival.screening = self.estimator.screening
            self.classical_errors = validation_errors(rival, groups, objective)
        self.errors = validation_errors(self.estimator, groups, objective)
        self.log(MONITOR, fmean(self.errors), batch_size=1, logger=False, sync_dist=True)

    def configure_optimizers(self) -> Any:
        recipe = self.examples.recipe
        learnable = [parameter for parameter in self.estimator.parameters() if parameter.requires_grad]
        optimizer = torch.optim.Adam(
            [
                {"params": [each for each in learnable if each.ndim == 0], "lr": recipe.learning_rate},
                {"params": [each for each in learnable if each.ndim > 0], "lr": recipe.network_learning_rate},
            ],
            betas=(0.9, 0.99),
        )
        steps = (self.trainer.max_epochs or 1) * recipe.steps_per_epoch
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def checkpoint(self) -> Checkpoint:
        """The estimator as it stands after a validation."""
        score = {
            "validation_db": fmean(self.errors),
            "classical_db": fmean(self.classical_errors),
            "steps": self.global_step,
        }
        return describe(self.estimator, self.set_up, self.examples.trained_range(), score)

    def fallback(self) -> Checkpoint | None:
        """In place of a calibration that explains the validation trials no better than none: the array as it was."""
        before = fmean(self.classical_errors)
        if self.calibrating is None or fmean(self.errors) < before:
            return None
        score = {"validation_db": before, "classical_db": before, "steps": 0}
        return describe(self.calibrating.untrained(pinned=True), self.set_up, self.examples.trained_range(), score)

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        added = added_weights(checkpoint, self.estimator)
        checkpoint["state_dict"] |= {f"estimator.{name}": tensor for name, tensor in added.items()}

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        checkpoint.update(self.checkpoint(), stopped_early=has_stalled(checkpoint), slurm_job=slurm_job())
