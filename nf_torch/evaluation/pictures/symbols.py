"""How a path is marked, the same in every panel."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from nf_torch.evaluation.metrics import Values

COLOURS = ("#e41a1c", "#ff7f00", "#d633c4", "#8c564b", "#5e3c99", "#1a9641")
WEAK = "#666666"
RIM = [withStroke(linewidth=2.4, foreground="white")]
FOUND: dict[str, Any] = {"marker": "o", "markersize": 10, "markerfacecolor": "none", "linestyle": "", "mew": 1.3}
TRUE: dict[str, Any] = {"marker": "x", "markersize": 5, "color": "black", "linestyle": "", "mew": 1.0}
TRACKS: dict[str, dict[str, Any]] = {
    "found": {"color": COLOURS[0], "linewidth": 1.6},
    "true": {"color": "black", "linewidth": 1.0, "linestyle": "--"},
}


def colour_of(path: int) -> str:
    """The strongest paths have a colour and a number each."""
    return COLOURS[path] if path < len(COLOURS) else WEAK


def mark_found(axes: Axes, x: Values, y: Values, far: np.ndarray | None = None) -> None:
    """Numbered rings at `x` and `y` [paths], and triangles for paths that are `far` [paths]."""
    for path, place in enumerate(zip(x, y, strict=True)):
        style: dict[str, Any] = FOUND | {
            "color": colour_of(path),
            "gid": "found",
            "path_effects": RIM,
            "zorder": 3 + 1 / (2 + path),
        }
        if far is not None and far[path]:
            style["marker"] = "^"
        if path >= len(COLOURS):
            style.update(markersize=6, mew=0.8)
        axes.plot(*place, **style)
        if path < len(COLOURS):
            text: dict[str, Any] = {"color": colour_of(path), "weight": "bold", "path_effects": RIM, "zorder": 5}
            axes.annotate(str(path + 1), place, (8, 6), textcoords="offset points", **text).set_in_layout(False)


def mark_true(axes: Axes, x: Values, y: Values) -> None:
    """Crosses at `x` and `y` [paths]."""
    axes.plot(x, y, **TRUE, gid="true", path_effects=RIM, zorder=4)
