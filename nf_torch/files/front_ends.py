"""Files whose pilots come with no front end, or with one that cannot be used."""

import re
import warnings

from nf_torch.errors import InputError, InputWarning
from nf_torch.files.axes import Arranged, Sizes
from nf_torch.files.layout import Contents
from nf_torch.files.variables import printable

SELECTION_NAMES = re.compile("mask|idx|index|indices|select", re.IGNORECASE)


def missing_front_end(contents: Contents) -> InputError:
    """The error for a `y` that does not hold every antenna."""
    return contents.missing(
        "combiner or antenna_mask", ", or use h alone with data.keys.y=none" * ("h" in contents.found)
    )


def every_antenna(contents: Contents, y: Arranged, known: Sizes) -> tuple[int, str]:
    """The number of antennas of a `y` without a front end, which then holds them all, and where that is known from."""
    count, h = y.sizes["measurement"], contents.found.get("h")
    if known.get("antenna", (count,))[0] != count or (h and count not in h.shape):
        raise missing_front_end(contents)
    for other in () if h or "antenna" in known else contents.unused:
        is_matrix = count in other.shape and other.size >= count**2 and other.size != y.variable.size
        if (is_matrix and not other.name.startswith(y.variable.name)) or SELECTION_NAMES.search(other.name):
            name = printable(other.name[:64])
            warnings.warn(
                f"y is read as the pilots of all {count} antennas. If {name} is its front end, give "
                f"data.keys.combiner={name} or data.keys.antenna_mask={name}; if not, system.num_antennas={count}.",
                InputWarning,
                stacklevel=2,
            )
            break
    return known.get("antenna", (count, "y, which has no combiner or antenna_mask,"))
