"""Each estimator's label, colour and marker. No two share a colour or a marker, so greyscale keeps them apart."""

import colorsys
import zlib
from collections.abc import Iterable
from itertools import chain, count
from typing import Any, NamedTuple


class Look(NamedTuple):
    """How an estimator is drawn. The marker is Matplotlib's: a code, (points, kind, angle), or a polygon's corners."""

    label: str
    colour: str
    marker: Any


Looks = dict[str, Look]

HOURGLASS = ((-1, -1), (1, -1), (-1, 1), (1, 1), (-1, -1))
BOW_TIE = ((-1, -1), (-1, 1), (1, -1), (1, 1), (-1, -1))
TRAPEZIUM = ((-1, -0.6), (1, -0.6), (0.45, 0.6), (-0.45, 0.6), (-1, -0.6))
CHEVRON = ((-1, -1), (0, -0.2), (1, -1), (0, 1), (-1, -1))
ESTIMATORS = {
    "dlomp": Look("DL-OMP", "#0072b2", "o"),
    "dlomp_literal": Look("DL-OMP, literal", "#56b4e9", "X"),
    "dlomp_unfolded": Look("DL-OMP, unfolded", "#5e3c99", "P"),
    "dlomp_coherent": Look("Coherent DL-OMP", "#d7191c", "D"),
    "dlomp_coherent_unfolded": Look("Coherent DL-OMP, unfolded", "#cc79a7", "*"),
    "pomp_uniform": Look("P-OMP, uniform", "#e69f00", "s"),
    "pomp_nonuniform": Look("P-OMP, nonuniform", "#009e73", "^"),
    "omp_farfield": Look("Far-field OMP", "#8c564b", "v"),
    "psomp": Look("P-SOMP", "#4d9221", "d"),
    "psigw": Look("P-SIGW", "#d95f02", "p"),
    "hf_omp": Look("Hybrid-field OMP", "#a6761d", "1"),
    "music": Look("MUSIC", "#08306b", "+"),
    "sbl": Look("SBL", "#17a2b8", HOURGLASS),
    "sbl_net": Look("SBL-Net", "#7f0000", (6, 2, 0)),
    "ls": Look("Least squares", "#999999", "<"),
    "lmmse": Look("LMMSE", "#003c30", ">"),
    "lmmse_joint": Look("LMMSE, joint", "#35978f", "|"),
    "gmm": Look("GMM", "#6b6b00", "2"),
    "lista": Look("LISTA", "#7570b3", "3"),
    "ldamp": Look("LDAMP", "#b15928", "4"),
    "oamp_net": Look("OAMP-Net", "#7fbc41", "h"),
    "genie_ls": Look("Genie-aided LS", "#555555", "x"),
}
# Lines without markers, which their dashes keep apart.
REFERENCES = {
    "exact": Look("Exact", "#0072b2", ""),
    "proposition_1": Look("Proposition 1, as printed", "#d55e00", ""),
    "crb": Look("Bound, one gain and delay", "black", ""),
    "crb_free": Look("Bound, free gains", "black", ""),
    "yardstick": Look("Yardstick", "black", ""),
    "drawing_and_scoring": Look("Drawing and scoring", "#999999", ""),
    "true_channel": Look("True channel", "black", ""),
}
KNOWN = ESTIMATORS | REFERENCES
# The colours and markers for other names. None is a known estimator's, so one that joins later takes nobody's.
SPARES = (
    ("#e7298a", (4, 1, 0)),
    ("#9400d3", (6, 1, 0)),
    ("#2b3fff", BOW_TIE),
    ("#b5a800", TRAPEZIUM),
    ("#ff6f61", CHEVRON),
)
# The further stages that a row's name may end in, last stage first, and what each adds to the label.
STAGES = {"_diffuse": ", with diffuse stage", "_refined": ", refined"}


def split_stages(name: str) -> tuple[str, list[str]]:
    """The estimator behind a row's name, and the endings of its further stages in the order that they ran."""
    stages: list[str] = []
    for ending in STAGES:
        if name.endswith(ending):
            name, stages = name.removesuffix(ending), [ending, *stages]
    return name, stages


def label_of(name: str) -> str:
    """What a legend or a table calls the row `name`, as plain text."""
    base, stages = split_stages(name)
    return (KNOWN[base].label if base in KNOWN else base) + "".join(STAGES[ending] for ending in stages)


def _spare(index: int) -> tuple[str, Any]:
    """A colour and a marker. Beyond the list, hues step by the golden angle, and the markers are numerals."""
    if index < len(SPARES):
        return SPARES[index]
    rgb = colorsys.hsv_to_rgb(index * 0.381966 % 1, 0.85, 0.7)
    return "#" + "".join(f"{round(255 * part):02x}" for part in rgb), f"${index - len(SPARES) + 1}$"


def assign_looks(names: Iterable[str]) -> Looks:
    """The look of each estimator behind these rows' names. More names at the end change none of the earlier ones.

    An unknown name picks a spare by its checksum, so it keeps that in other runs too, unless an earlier name has it.
    """
    looks, taken = dict(KNOWN), set[int]()
    for base, _ in map(split_stages, names):
        if base not in looks:
            first = zlib.crc32(base.encode())
            choices = chain(((first + step) % len(SPARES) for step in range(len(SPARES))), count(len(SPARES)))
            taken.add(index := next(each for each in choices if each not in taken))
            looks[base] = Look(base, *_spare(index))
    return looks
