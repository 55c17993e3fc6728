"""The pictures of a run: its main estimator on the first trials, at one point."""

from pathlib import Path

from nf_torch.evaluation.pictures.trial import describe
from nf_torch.evaluation.runner import Comparison
from nf_torch.evaluation.sweep import Step

USUAL_SNR_DB = 10


def picture_paths(folder: Path, count: int) -> dict[int, Path]:
    """The files of the first `count` trials, by trial."""
    return {index: folder / f"trial_{index}.png" for index in range(count)}


def draw_pictures(step: Step, paths: dict[int, Path], style: object = None) -> None:
    """Estimate these trials once more and draw each to its file. Only a comparison has estimates to draw.

    The pictures take only their typeface from the Matplotlib `style`.
    """
    if not paths or not isinstance(task := step.build(), Comparison):
        return
    from nf_torch.evaluation.pictures.figure import draw_trial  # Slow to import.

    main, snr_db = task.contenders[0], min(step.snrs, key=lambda snr_db: abs((snr_db or 0) - USUAL_SNR_DB))
    point = [f"{key}={value}" for key, value in list(step.labels.items())[:1]]
    point += [] if snr_db is None else [f"SNR {snr_db:g} dB"]
    for index, path in paths.items():
        trials = task.source.trials(index, index + 1)
        pilots = task.source.pilots(trials, snr_db, main.front_end)
        trial = describe(pilots, task.main_estimate(trials, snr_db), trials)
        draw_trial(trial, ", ".join([f"{main.name} on trial {index}", *point]), path, style)
