"""How every plot looks: one colour and marker for each estimator, wherever it appears."""

import zlib
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from nf_torch.files.atomic import replacing

# Label, colour and marker. The markers keep the lines apart in greyscale.
KNOWN = {
    "dlomp": ("DL-OMP", "#0072b2", "o"),
    "dlomp_literal": ("DL-OMP, literal", "#56b4e9", "X"),
    "dlomp_unfolded": ("DL-OMP, unfolded", "#5e3c99", "P"),
    "dlomp_coherent": ("Coherent DL-OMP", "#d7191c", "D"),
    "dlomp_coherent_unfolded": ("Coherent DL-OMP, unfolded", "#cc79a7", "*"),
    "pomp_uniform": ("P-OMP, uniform", "#e69f00", "s"),
    "pomp_nonuniform": ("P-OMP, nonuniform", "#009e73", "^"),
    "omp_farfield": ("Far-field OMP", "#8c564b", "v"),
    "ls": ("Least squares", "#999999", "<"),
    "lmmse": ("LMMSE", "#003c30", ">"),
    "lmmse_joint": ("LMMSE, joint", "#35978f", "v"),
    "genie_ls": ("Genie-aided LS", "#555555", "x"),
    "exact": ("Exact", "#0072b2", ""),
    "proposition_1": ("Proposition 1, as printed", "#d55e00", ""),
    "crb": ("Bound, one gain and delay", "black", ""),
    "crb_free": ("Bound, free gains", "black", ""),
    "yardstick": ("Yardstick", "black", ""),
    "drawing_and_scoring": ("Drawing and scoring", "#999999", ""),
    "true_channel": ("True channel", "black", ""),
}
DASHES = {
    "yardstick": ":",
    "drawing_and_scoring": ":",
    "crb": "-.",
    "crb_free": ":",
    "true_channel": "-.",
    "proposition_1": "--",
}
SPARE_COLOURS = (
    "#1b9e77",
    "#a6761d",
    "#e7298a",
    "#66a61e",
    "#7570b3",
    "#d95f02",
    "#17becf",
    "#7f0000",
    "#08306b",
    "#bcbd22",
    "#9400d3",
)
SPARE_MARKERS = "hp>d8H1"
RC: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.grid": True,
    "axes.titlesize": 10,
    "grid.alpha": 0.3,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
}


def as_text(name: str) -> str:
    """A user's text, safe from being read as a formula or hidden from the legend."""
    return ("\u2009" if name.startswith("_") else "") + name.replace("$", r"\$")


def line_style(name: str) -> dict[str, Any]:
    """The keywords for the line of the estimator `name`. Refined, it is dashed with hollow markers."""
    if name.endswith("_diffuse"):
        style = line_style(name.removesuffix("_diffuse"))
        return style | {"label": f"{style['label']}, with diffuse stage", "linestyle": ":"}
    base = name.removesuffix("_refined")
    number = zlib.adler32(base.encode())
    spare = (as_text(base), SPARE_COLOURS[number % len(SPARE_COLOURS)], SPARE_MARKERS[number % len(SPARE_MARKERS)])
    label, colour, marker = KNOWN.get(base, spare)
    style = {"label": label, "color": colour, "marker": marker, "linestyle": DASHES.get(base, "-")}
    if base != name:
        style |= {"label": f"{label}, refined", "linestyle": "--", "markerfacecolor": "white"}
    return style


def new_figure(width: float = 6.4, height: float = 3.5) -> Figure:
    """An empty figure, in inches, that needs no screen."""
    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Figure, folder: Path, name: str) -> None:
    """Write `name`.png and `name`.pdf."""
    for ending in ("png", "pdf"):
        with replacing(folder / f"{name}.{ending}", or_beside=True) as scratch, mpl.rc_context(RC):
            figure.savefig(scratch, format=ending, dpi=150)
