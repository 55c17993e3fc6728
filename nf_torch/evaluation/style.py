"""How every plot looks: the Matplotlib style, the lines and the legend."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from nf_torch.errors import InputError
from nf_torch.evaluation.latex import escaped
from nf_torch.evaluation.looks import Looks, assign_looks, label_of, split_stages
from nf_torch.files.atomic import replacing
from nf_torch.files.results import Results

DASHES = {
    "yardstick": ":",
    "drawing_and_scoring": ":",
    "crb": "-.",
    "crb_free": ":",
    "true_channel": "-.",
    "proposition_1": "--",
}
RC: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # The second has more scripts, such as Hebrew.
    "mathtext.fontset": "stix",
    "font.size": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.grid": True,
    "axes.titlesize": 10,
    "grid.alpha": 0.3,
    "lines.linewidth": 1.3,
    "lines.markersize": 5.5,
    "figure.figsize": (4.0, 2.9),  # Without the legend. In a column of 3.5 inches, the text is still 7 to 9 pt.
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
}
# plot_style=column: the size in print, for one column of a two-column paper.
COLUMN = {
    "figure.figsize": (3.5, 2.5),
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7.5,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "savefig.dpi": 300,
}
MOST_LEGEND_COLUMNS = 4


def _use(style: object) -> None:
    """Lay one entry of `plot_style` over the current settings."""
    try:
        mpl.style.use(COLUMN if style == "column" else style if isinstance(style, dict) else str(style))
    except OSError:
        raise InputError(
            f"plot_style is {style}, which is neither a style nor a file; give column, a .mplstyle file, or one of "
            "Matplotlib's styles, such as ggplot."
        ) from None
    except (KeyError, ValueError, TypeError) as error:
        cause = str(error.args[0]).split(" (see ")[0]
        raise InputError(f"Matplotlib refuses plot_style ({cause}); give keys and values of its rcParams.") from None


def _check_installed() -> None:
    """Refuse settings that would fail, or warn at every label, only once a plot is drawn."""
    if mpl.rcParams["text.usetex"]:
        if shutil.which("latex") is None:
            raise InputError("plot_style sets text.usetex, but latex is not on the PATH; install it, or set it false.")
        return
    for family in mpl.rcParams["font.family"]:
        try:
            findfont(FontProperties(family=[family]), fallback_to_default=False)
        except ValueError:
            raise InputError(f"Matplotlib finds no font {family}; name an installed one in plot_style.") from None


@contextmanager
def styled(style: object = None) -> Iterator[None]:
    """Our settings, under the user's `style`: a name, a file, a mapping of rcParams, or a list of those."""
    with mpl.rc_context(RC):
        if style is not None:
            for entry in style if isinstance(style, list) else [style]:
                _use(entry)
            _check_installed()
        yield


def fonts_of(style: object) -> dict[Any, Any]:
    """The rcParams that choose the typeface under `style`, for figures whose layout is fixed."""
    with styled(style):
        return {key: value for key, value in mpl.rcParams.items() if key.startswith("font.") and key != "font.size"}


def as_text(name: str) -> str:
    """A user's text, safe from being read as a formula or hidden from the legend."""
    if mpl.rcParams["text.usetex"]:
        return escaped(name)
    return ("\u2009" if name.startswith("_") else "") + name.replace("$", r"\$")


def looks_of(results: Results) -> Looks:
    """The looks in every figure of a run. The estimators of earlier studies keep theirs."""
    rows = results.rows + results.bounds + results.samples
    return assign_looks([*results.earlier_estimators, *(row["estimator"] for row in rows)])


def line_style(name: str, looks: Looks) -> dict[str, Any]:
    """The keywords for the line of the row `name`.

    Refined, it is dashed with hollow markers. With the diffuse stage, it is dotted with half-filled ones.
    """
    base, stages = split_stages(name)
    _, colour, marker = looks[base]
    style = {"label": as_text(label_of(name)), "color": colour, "marker": marker, "linestyle": DASHES.get(base, "-")}
    if "_refined" in stages:
        style |= {"linestyle": "--", "markerfacecolor": "white"}
    if "_diffuse" in stages:
        halves = (colour, "white") if len(stages) == 1 else ("white", colour)
        style |= {"linestyle": ":" if len(stages) == 1 else "-.", "fillstyle": "left"}
        style |= {"markerfacecolor": halves[0], "markerfacecoloralt": halves[1]}
    return style


def new_figure(width: float = 6.4, height: float = 3.5) -> Figure:
    """An empty figure, in inches, that needs no screen."""
    return Figure(figsize=(width, height), layout="constrained")


def single_figure() -> Figure:
    """An empty figure for one plot, of the style's size."""
    return new_figure(*mpl.rcParams["figure.figsize"])


def plain_log_ticks(axis: Axis) -> None:
    """Label a short logarithmic axis with plain numbers. Matplotlib's powers of ten overlap on a narrow one."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 4, 6, 8)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def add_legend(figure: Figure) -> None:
    """Put the legend below the plots, in as many columns as fit. The figure grows by its height."""
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    handles = [line for name, line in lines.items() if not name.startswith("_")]
    for columns in range(min(MOST_LEGEND_COLUMNS, len(handles)), 0, -1):
        legend = figure.legend(handles=handles, loc="outside lower center", ncols=columns, columnspacing=1.2)
        width, height = (pixels / figure.dpi for pixels in legend.get_window_extent().size)
        if width <= figure.get_figwidth() or columns == 1:
            figure.set_size_inches(max(width, figure.get_figwidth()), figure.get_figheight() + height)
            return
        legend.remove()


def save_figure(figure: Figure, folder: Path, name: str) -> None:
    """Write `name`.png and `name`.pdf. Call it inside `styled`."""
    for ending in ("png", "pdf"):
        with replacing(folder / f"{name}.{ending}", or_beside=True) as scratch:
            figure.savefig(scratch, format=ending)
