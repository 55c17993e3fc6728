"""A run's results as TensorBoard events."""

import json
from numbers import Real
from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from nf_torch.files.estimates import file_stem
from nf_torch.files.results import Results, grouped

SHOWN = (
    "nmse_db",
    "median_nmse_db",
    "predicted_nmse_db",
    "angle_median_deg",
    "distance_median_m",
    "explained",
    "ms_per_estimate",
)
SUFFIX = ".evaluation"


def _image(path: Path) -> np.ndarray:
    """[height, width, 3], from 0 to 1."""
    from matplotlib.image import imread  # Slow to import.

    return imread(path)[..., :3]


def write_events(results: Results, folder: Path, pictures: dict[int, Path]) -> None:
    """One TensorBoard run for each estimator. The step is the SNR, or the swept value if there is one.

    The `pictures`, PNG files by trial, go to the run of the main estimator.
    """
    for stale in folder.glob(f"*/events.out.tfevents.*{SUFFIX}"):
        stale.unlink()
    swept, values = results.config["sweep"]["key"], results.config["sweep"]["values"]
    whole_numbers = all(isinstance(value, Real) and value == round(value) for value in values)
    rows = results.rows + results.bounds
    for name, members in grouped(rows).items():
        with SummaryWriter(str(folder / file_stem(name)), filename_suffix=SUFFIX) as writer:
            writer.add_text("config", f"```\n{json.dumps(results.config, indent=1)}\n```")
            for trial, path in pictures.items() if name == rows[0]["estimator"] else ():
                writer.add_image(f"pictures/trial_{trial}", _image(path), dataformats="HWC")
            for row in members:
                if swept:
                    step = round(row[swept]) if whole_numbers else values.index(row[swept])
                    axis = f"against_{swept}" + ("" if row.get("snr_db") is None else f"_at_{row['snr_db']:g}_dB")
                else:
                    step, axis = round(row.get("snr_db") or 0), "against_snr_db"
                for metric in SHOWN:
                    if row.get(metric) is not None:
                        writer.add_scalar(f"{metric}/{axis}", row[metric], step)
