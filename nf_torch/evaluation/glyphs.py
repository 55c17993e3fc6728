"""Gathers Matplotlib's warnings about characters that its font lacks, of which it gives one for each."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

MISSING = r"Glyph (\d+) .*missing from|Matplotlib currently does not support \w+ natively"


@contextmanager
def missing_glyphs(found: list[str]) -> Iterator[None]:
    """Add to `found` each character that the block could not draw, in place of its warning."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def gather(message: Warning | str, *details: Any) -> None:
            if not (match := re.match(MISSING, str(message))):
                show(message, *details)
            elif match[1] and chr(int(match[1])) not in found:
                found.append(chr(int(match[1])))

        warnings.filterwarnings("always", MISSING)
        warnings.showwarning = gather  # type: ignore[assignment]
        yield


def glyph_note(characters: list[str]) -> str:
    """The cause of boxes in the labels, and the remedy."""
    shown = "".join(characters[:12]) + "…" * (len(characters) > 12)
    return (
        f"The plots' font lacks {shown}, so the labels show boxes there. Name an installed font that has them, "
        "as in \"plot_style={font.family:'Noto Sans CJK SC'}\"; with redraw=DIR, nothing runs again."
    )
