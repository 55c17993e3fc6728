"""Finds an array's own axes in its antennas' positions, and whether it is a line or a grid."""

import warnings
from functools import lru_cache

import numpy as np

from nf_torch.errors import InputError, InputWarning
from nf_torch.physics.arrays import Array, Grid, Line
from nf_torch.physics.lattice import Lattice

# In wavelengths. Antennas that are off a line or a plane by less than this are taken to lie on it.
FLATNESS = 2e-3
# In wavelengths. Offsets that the rounding of the coordinates explains are ignored too, for a last digit up to
# `COARSEST_DIGIT`. An array within `SHALLOW` of a plane is nearly flat.
COARSEST_DIGIT = 0.03
SHALLOW = 0.5
# A lattice counts as a grid if antennas fill this share of its cells.
LEAST_FILL = 0.3

Positions = tuple[tuple[float, ...], ...]


@lru_cache(maxsize=16)
def uniform_line(count: int, spacing: float, wavelength: float) -> Line:
    """Antenna n at x = n `spacing`, facing y."""
    axes = np.array([[1.0, 0, 0], [0, 0, 1], [0, 1, 0]])
    return Line(np.arange(count)[:, None] * spacing, np.zeros(3), axes, np.zeros(count, np.int64), wavelength)


@lru_cache(maxsize=16)
def recognised(
    positions: Positions, normal: tuple[float, ...] | None, labels: tuple[int, ...] | None, wavelength: float
) -> Array:
    """The array of antennas at these `positions` [antennas, 3], in metres, which faces along `normal` if it is flat."""
    points = np.array(positions)
    marks = np.zeros(len(points), np.int64) if labels is None else np.array(labels)
    least, rounding = FLATNESS * wavelength, _rounding(points, wavelength)
    _check_apart(points, marks, least)
    tolerance, (principal, depths) = max(least, rounding), _principal(points)
    spanned = principal[depths > tolerance]
    dimensions, (given, facing) = len(spanned), _normals(normal, spanned, depths, wavelength)
    axes = _own_axes(points, given, spanned, tolerance)
    coordinates = points @ axes[:dimensions].T
    reference = np.lexsort(np.rint((coordinates - coordinates.min(0)) / max(10 * least, 4 * rounding)).T[::-1])[0]
    coordinates = coordinates - coordinates[reference]
    parts = (points[reference], axes, marks, wavelength, None if facing is None else axes @ facing)

    steps = coordinates[:, 0].argsort().argsort()[:, None] * coordinates.max() / (len(points) - 1)
    if dimensions == 1 and marks.max() == 0 and np.abs(coordinates - steps).max() < max(least, 2 * rounding):
        return Line(steps, *parts)
    lattice = Lattice.of(coordinates, wavelength)
    filled = len(points) / (lattice.count * lattice.shape.prod() * (marks.max() + 1))
    return (Grid if lattice.exact and filled >= LEAST_FILL else Array)(coordinates, *parts)


def _check_apart(points: np.ndarray, marks: np.ndarray, least: float) -> None:
    """Refuse antennas of one polarisation that share a cell of `least` metres."""
    cells = np.column_stack([np.rint(points / least), marks])
    _, firsts, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    first = firsts[cell.ravel()]
    if len(repeats := np.flatnonzero(first != np.arange(len(points)))):
        place = ", ".join(f"{value:g}" for value in points[repeats[0]])
        more = f", and {len(repeats) - 1} more repeat a place" * (len(repeats) > 1)
        raise InputError(
            f"antenna_positions puts two antennas in one place: {first[repeats[0]]} and {repeats[0]}, counted from 0, "
            f"are at ({place}){more}; correct them, in metres, or label the pairs of a dual-polarised array with "
            "antenna_polarisation."
        )


def _rounding(points: np.ndarray, wavelength: float) -> float:
    """How far, in metres, rounding to a number of decimals or to single precision may have moved the `points`."""
    coarsest = COARSEST_DIGIT * wavelength
    digits = 10.0 ** (np.floor(np.log10(coarsest)) - np.arange(3))
    steps = [digit for digit in digits if np.abs(points / digit - np.rint(points / digit)).max() < 0.01]
    if (points.astype(np.float32) == points).all():
        steps.append(min(float(np.spacing(np.abs(points).max().astype(np.float32))), coarsest))
    return float(max(steps, default=0.0))


def _principal(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal axes [3, 3], the longest first, and how far the `points` reach from their mean along each [3]."""
    centred = points - points.mean(0)
    principal = np.linalg.eigh(centred.T @ centred).eigenvectors.T[::-1]
    return principal, np.abs(centred @ principal.T).max(0)


def _normals(
    normal: tuple[float, ...] | None, spanned: np.ndarray, depths: np.ndarray, wavelength: float
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The unit `normal` to build the axes on, if any; and that of a nearly flat array's plane, on the same side."""
    given = None if normal is None else np.array(normal) / np.linalg.norm(normal)
    if len(spanned) > 1 and depths[1] < min(SHALLOW * wavelength / 4, depths[0] / 20):
        warnings.warn(
            f"The antennas are off a line by only {depths[1]:.2g} m, so a position may lie anywhere around that line; "
            "give antenna_positions on an exact line if they are meant to be.",
            InputWarning,
            stacklevel=2,
        )
        return None, None
    if len(spanned) < 3 or depths[2] > min(SHALLOW * wavelength, depths[1] / 4):
        return given, None
    if given is None:
        return _positive(spanned[2]), _positive(spanned[2])
    return given, spanned[2] * np.copysign(1, spanned[2] @ given)


def _positive(vector: np.ndarray) -> np.ndarray:
    """`vector` or its opposite at unit length, whichever has a positive largest component."""
    return vector / np.linalg.norm(vector) * np.sign(vector[np.abs(vector).round(9).argmax()])


def _across(vector: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """The part of `vector` at right angles to the orthonormal `others`."""
    return vector - sum((vector @ other) * other for other in others)


def _level(away: np.ndarray) -> np.ndarray:
    """The horizontal unit vector at right angles to `away`; x if that points up."""
    level = np.cross((0, 0, 1), away)
    return _positive(level if np.linalg.norm(level) > 0.1 else _across(np.eye(3)[0], away))


def _own_axes(points: np.ndarray, normal: np.ndarray | None, spanned: np.ndarray, tolerance: float) -> np.ndarray:
    """[3, 3]: along the array, up, and away from it, for antennas that span the axes `spanned` [dimensions, 3]."""
    centred, dimensions = points - points.mean(0), len(spanned)
    if dimensions == 0:
        raise InputError("antenna_positions holds one place only; give each antenna's position in metres.")
    if dimensions == 3:
        away = np.eye(3)[1] if normal is None else normal
        along = _level(away)
        return np.stack([along, _positive(np.cross(along, away)), away])
    if normal is None:
        # Beside a line, the horizontal normal, or else x.
        options = [np.cross(spanned[0], (0, 0, 1)), np.eye(3)[0]] if dimensions == 1 else [np.cross(*spanned)]
        away = _positive(_across(next(each for each in options if np.linalg.norm(each) > 0.1), *spanned))
    else:
        away = _across(normal, *spanned)
        if np.linalg.norm(away) < 0.1:
            raise InputError("array_normal lies along the array; give the direction that the array faces.")
        away /= np.linalg.norm(away)
    along = _positive(spanned[0] if dimensions == 1 else _lattice_axis(centred, away, tolerance))
    return np.stack([along, _positive(np.cross(along, away)), away])


def _lattice_axis(centred: np.ndarray, away: np.ndarray, tolerance: float) -> np.ndarray:
    """The more horizontal of a flat array's two axes. They follow its rows if most neighbours agree on any."""
    from scipy.spatial import KDTree  # Slow to import.

    first = _level(away)
    second = np.cross(away, first)
    places = centred[np.unique(np.rint(centred / tolerance), axis=0, return_index=True)[1]]
    steps = places[KDTree(places).query(places, [2])[1][:, 0]] - places
    # Four times the angle is the same along rows and columns, either way.
    agreement = np.exp(4j * np.arctan2(steps @ second, steps @ first)).mean()
    angle = np.angle(agreement) / 4 if abs(agreement) > 0.9 else 0.0
    return np.cos(angle) * first + np.sin(angle) * second
