"""Arranges the antennas of a compact line or panel as polarisations × rows × columns."""

from dataclasses import dataclass

import numpy as np
import torch

from nf_torch.errors import UnsupportedInput
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.system import System

REMEDY = "use dlomp_coherent (nf.CoherentDLOMP)"


class OnePlace(FrontEnd):
    """A receiver whose one or two antennas are in one place.

    A `System` needs two places, so its second half of the antennas are stand-ins, and get no estimate.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system, antenna_mask=torch.arange(system.num_antennas) < system.num_antennas // 2)


@dataclass(frozen=True)
class Panel:
    """A full, regular grid of antennas. Its columns lie along its longer side.

    Attributes:
        shape: The numbers of polarisations, rows and columns.
        antennas: [antennas], the system's index of each place in that grid.
    """

    shape: tuple[int, int, int]
    antennas: np.ndarray


def panel_of(system: System, count: int | None = None) -> Panel | None:
    """The panel that the system's first `count` antennas (default: all) form, or None if they form none."""
    array = system.array
    lattice, labels = array.lattice, array.labels[:count]
    if not lattice.exact or lattice.count > 1 or array.dimensions > 2:
        return None
    cells = np.pad(lattice.cell[:count] - lattice.cell[:count].min(0), [(0, 0), (0, 2 - array.dimensions)])
    # On a square panel the columns follow each other horizontally, where the waves spread more.
    short, long = np.lexsort((-np.abs(array.axes[:2, 2]), cells.max(0)))
    place = (labels, cells[:, short], cells[:, long])
    polarisations, rows, columns = (int(each.max()) + 1 for each in place)
    index = np.ravel_multi_index(place, (polarisations, rows, columns))
    if not np.array_equal(np.sort(index), np.arange(polarisations * rows * columns)):
        return None
    return Panel((polarisations, rows, columns), index.argsort())


def checked_panel(system: System, count: int | None = None) -> Panel:
    """`panel_of`, which must exist."""
    if (panel := panel_of(system, count)) is None:
        raise UnsupportedInput(f"sbl_net needs a uniform line or one full panel; {REMEDY}.")
    return panel
