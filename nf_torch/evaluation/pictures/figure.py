"""Puts the panels of one trial together."""

from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nf_torch.errors import check_choice
from nf_torch.evaluation.pictures.place_panels import ARRAY, draw_maps, draw_profiles, draw_tracks, map_reach
from nf_torch.evaluation.pictures.power_panels import draw_power, power_rows
from nf_torch.evaluation.pictures.symbols import COLOURS, FOUND, TRACKS, TRUE
from nf_torch.evaluation.pictures.trial import Trial
from nf_torch.evaluation.style import RC, as_text, fonts_of, new_figure
from nf_torch.files.atomic import replacing

FORMATS = ("png", "pdf", "svg")
ROW_HEIGHT = 3.1  # Inches.


def _symbol(label: str, style: dict[str, Any]) -> Line2D:
    return Line2D([], [], label=label, **style)


def _key(trial: Trial) -> list[Artist]:
    """The symbols that this picture uses."""
    found, ring = trial.found, FOUND | {"color": COLOURS[0]}
    far = not (found.distance <= map_reach(trial)).all()
    symbols = [
        (len(found) > 0, _symbol("Found path; 1 is the strongest, taken as the user", ring)),
        (far, _symbol("Farther than drawn", ring | {"marker": "^"})),
        (np.isfinite(found.covariance).any(), Patch(color=COLOURS[0], alpha=0.35, label="95% error ellipse")),
        (trial.true is not None, _symbol("True path", TRUE)),
        (trial.user is not None, _symbol("True user", FOUND | {"marker": "s", "color": "black", "mew": 0.7})),
        *((name in trial.tracks, _symbol(f"{name.capitalize()} track", style)) for name, style in TRACKS.items()),
        (True, _symbol("Array", {"marker": "s", "linestyle": "", "color": ARRAY})),
    ]
    return [symbol for used, symbol in symbols if used]


def draw_trial(trial: Trial, title: str, path: Path | None = None, style: object = None) -> Figure:
    """The picture, which is also written to `path` if there is one."""
    ending = None if path is None else check_choice("the ending of path", path.suffix[1:].lower(), FORMATS)
    rows, line = len(power_rows(trial)), trial.system.array.dimensions == 1
    facts = list(trial.facts)
    if len(trial.scan.antennas) < trial.system.num_antennas:
        facts.append(f"power at {len(trial.scan.antennas)} of the {trial.system.num_antennas} antennas")
    with mpl.rc_context(RC | fonts_of(style)):
        widths = [1, 1 if line else 1.6, *[0.75] * bool(trial.tracks)]
        figure = new_figure(14 if trial.tracks else 11.5, ROW_HEIGHT * (rows + 1) + 1.1)
        grid = figure.add_gridspec(2, len(widths), height_ratios=[rows, 1], width_ratios=widths)
        above, left, right = (figure.add_subfigure(cell) for cell in (grid[0, :], grid[1, 0], grid[1, 1]))
        draw_power(above, trial)
        draw_profiles(left, trial)
        draw_maps(right, trial)
        if trial.tracks:
            draw_tracks(figure.add_subfigure(grid[1, 2]), trial)
        figure.suptitle(f"{as_text(title)}\n{'; '.join(facts)}")
        figure.legend(handles=_key(trial), loc="outside lower center", ncols=6, fontsize=10, borderpad=0.6)
        if path is not None:
            with replacing(path, or_beside=True) as scratch:
                figure.savefig(scratch, format=ending, dpi=120)
    return figure
