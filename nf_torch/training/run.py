"""One training run: the trainer, its checkpoints, and resuming."""

import contextlib
import logging
import math
import warnings
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from nf_torch.channels.base import ChannelModel
from nf_torch.errors import InputError
from nf_torch.files.checkpoint import read_checkpoint, write_checkpoint
from nf_torch.files.results import differs
from nf_torch.screening.tally import ScreeningWarning
from nf_torch.training.board import Board
from nf_torch.training.calibration import Calibrating
from nf_torch.training.data_module import ChannelData
from nf_torch.training.module import MONITOR, Unfolding
from nf_torch.training.stopping import EpochTimer, EpochTrainer, has_stalled, is_requeued, slurm_job


class AtomicIO(TorchCheckpointIO):
    """A kill in the middle of a save leaves the checkpoint before it."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(checkpoint, Path(path))


class Checkpoints(Checkpoint):
    """After each epoch, writes best.ckpt if the score has improved, and last.ckpt, which can resume."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.best, self.has_written = folder, math.inf, False

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        cut_short = trainer.global_step % module.examples.recipe.steps_per_epoch  # By max_steps, and not validated.
        if cut_short or getattr(trainer, "fast_dev_run", False):
            return
        checkpoint = module.checkpoint()
        score = checkpoint["score"]
        improved = score["validation_db"] < self.best
        if improved:
            self.best = score["validation_db"]
            if trainer.is_global_zero:
                write_checkpoint(module.fallback() or checkpoint, self.folder / "best.ckpt")
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)
        self.has_written = True
        rival = "classical" if module.calibrating is None else "before calibration"
        beside = "" if score["classical_db"] is None else f", {rival} {score['classical_db']:.2f} dB"
        improved &= module.calibrating is None or score["validation_db"] < score["classical_db"]
        trainer.print(
            f"Epoch {trainer.current_epoch + 1}/{trainer.max_epochs}: validation {score['validation_db']:.2f} dB"
            f"{beside}{' (best)' * improved}",
            flush=True,
        )

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]


def _earlier_run(folder: Path, set_up: dict[str, Any]) -> dict[str, Any] | None:
    """The last checkpoint in `folder`, which must be of this very set-up. The trainer's keys may change."""
    remedy = "choose a new output_dir, or add overwrite=true."
    if not (folder / "last.ckpt").exists():
        if not (folder / "best.ckpt").exists() or read_checkpoint(folder / "best.ckpt")["training"] == set_up:
            return None
        raise InputError(f"{folder} holds the best.ckpt of another run; {remedy}")
    last = read_checkpoint(folder / "last.ckpt")
    changed = [key for key, value in last["training"].items() if key != "trainer" and differs(value, set_up.get(key))]
    changed = ["input file" if key == "inputs" else key for key in changed]
    if changed or "optimizer_states" not in last:
        raise InputError(f"{folder} holds a run with another {changed[0] if changed else 'last.ckpt'}; {remedy}")
    return last


def _is_own_run(folder: Path) -> bool:
    """Whether this very Slurm job wrote last.ckpt before it was requeued. It has then done its overwriting."""
    last = folder / "last.ckpt"
    with contextlib.suppress(InputError):
        return is_requeued() and read_checkpoint(last).get("slurm_job", "") == slurm_job()
    return False


def _verdict(calibrating: Calibrating, best: Path) -> str:
    """What the calibration in `best` is worth."""
    if read_checkpoint(best)["score"]["steps"]:
        return calibrating.gauge
    but = ", but for any turn and curvature that the users agree on" * (calibrating.position is not None)
    return (
        f"No epoch explains the validation trials better than before, so best.ckpt keeps the array as it was{but}. "
        "It may need no calibration, or more users in a line of sight; last.ckpt holds what was learned."
    )


def train(module: Unfolding, settings: dict[str, Any], folder: Path, overwrite: bool) -> None:
    """Train, or resume the run in `folder`. `settings` are arguments of Lightning's Trainer."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    # Batches are drawn in the main process on purpose, and the second is about Lightning's own use of torch.
    warnings.filterwarnings("ignore", ".*does not have many workers.*")
    warnings.filterwarnings("ignore", ".*LeafSpec.*")
    if isinstance(module.examples.source.origin, ChannelModel):  # Drawn pilots are clean, so these are false alarms.
        warnings.filterwarnings("ignore", category=ScreeningWarning)
        warnings.filterwarnings("ignore", "Only one antenna in")  # A few random antennas may be regular by chance.
    earlier = None if overwrite and not _is_own_run(folder) else _earlier_run(folder, module.set_up)
    data, events = ChannelData(module.examples), folder / "tensorboard"
    recipe, checkpoints = module.examples.recipe, Checkpoints(folder)
    stopping = EarlyStopping(MONITOR, patience=recipe.patience, strict=False, check_on_train_epoch_end=True)
    try:
        timers = [] if settings.get("max_time") is None else [EpochTimer(settings["max_time"])]
        trainer = EpochTrainer(
            **{key: value for key, value in settings.items() if key != "max_time"},
            logger=TensorBoardLogger(events, name="unfolded", version="", default_hp_metric=False),
            callbacks=[Board(events, data.validation), *timers, stopping, checkpoints],
            plugins=[AtomicIO()],
            # Under Slurm, Lightning would load any hpc_ckpt_* that it finds here, so it is not the output folder.
            default_root_dir=events,
            log_every_n_steps=1,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"The trainer config is wrong ({' '.join(str(error).split())[:200]}); correct it.") from None
    if earlier is not None:
        epochs = earlier["score"]["steps"] // recipe.steps_per_epoch
        if has_stalled(earlier) or epochs >= settings["max_epochs"]:
            print(f"The run in {folder} has finished already.")
            return
        if trainer.is_global_zero:
            print(f"Resuming after epoch {epochs}.", flush=True)
    elif trainer.is_global_zero and not settings.get("fast_dev_run"):
        for stale in [*events.glob("unfolded/events.out.*"), *events.glob("classical/events.out.*")]:
            stale.unlink()
    trainer.fit(module, data, ckpt_path=None if earlier is None else folder / "last.ckpt", weights_only=True)
    if not checkpoints.has_written:
        trainer.print(
            f"No checkpoint was written, as the run ended before a whole epoch of {recipe.steps_per_epoch} steps; "
            "lower training.steps_per_epoch, or remove max_steps and fast_dev_run."
        )
        return
    if timers and not stopping.stopped_epoch and trainer.current_epoch < settings["max_epochs"]:
        trainer.print(f"Stopped by trainer.max_time after epoch {trainer.current_epoch}; the same output_dir resumes.")
    if module.calibrating is not None and trainer.is_global_zero and (folder / "best.ckpt").exists():
        print(_verdict(module.calibrating, folder / "best.ckpt"))
    trainer.print(f"best.ckpt, last.ckpt and TensorBoard events are in {folder}")
