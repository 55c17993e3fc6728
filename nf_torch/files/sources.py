"""Which files a data set is read from: one, a folder or a pattern, and those that hold a single key."""

import glob
import re
from collections.abc import Collection, Mapping
from itertools import islice
from pathlib import Path

from nf_torch.errors import InputError
from nf_torch.files.containers import LISTERS, list_variables
from nf_torch.files.variables import Variable, find

MOST_FILES = 500_000


def _natural(path: Path) -> tuple[list[str | int], str]:
    """A key that sorts 9 before 10."""
    pieces = re.split(r"([0-9]+)", path.as_posix().lower())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], str(path)


def names_many(path: Path) -> bool:
    """Whether `path` is a folder or a pattern."""
    return path.is_dir() or (not path.exists() and any(sign in str(path) for sign in "*?["))


def data_files(path: Path, without: Collection[Path] = ()) -> list[Path]:
    """The data files that `path` names, in natural order. Hidden files and those `without` are passed over."""
    if not names_many(path):
        return [path]
    matches = path.iterdir() if path.is_dir() else map(Path, glob.iglob(str(path), recursive=True))
    usable = (
        each
        for each in matches
        if each.suffix.lower() in LISTERS and not each.name.startswith(".") and not each.is_dir()
        if not any(each.name == other.name and each.samefile(other) for other in without)
    )
    files = sorted(islice(usable, MOST_FILES + 1), key=_natural)
    if not files:
        raise InputError(f"{path} names no data files; give a folder or a pattern of {', '.join(LISTERS)} files.")
    if len(files) > MOST_FILES:
        raise InputError(f"{path} names over {MOST_FILES:,} files, which is the limit; give a pattern that has fewer.")
    if path.is_dir() and len(endings := sorted({each.suffix.lower() for each in files})) > 1:
        raise InputError(
            f"{path} holds {' and '.join(endings)} files; choose with a pattern, such as "
            f"'data.path={Path(glob.escape(str(path))) / ('*' + files[0].suffix)}'."
        )
    return files


def own_files(keys: Mapping[str, object]) -> dict[str, Path]:
    """Those of `data.keys` that name a file, and not a variable."""
    paths = {key: Path(str(name)) for key, name in keys.items()}
    named = {key: path.expanduser() for key, path in paths.items() if path.suffix.lower() in LISTERS}
    return {key: path for key, path in named.items() if path.is_file()}


def own_variable(key: str, path: Path) -> Variable:
    """The array of the file that `data.keys` names for `key`: the one of that name, or else its only one."""
    variables = list_variables(path)
    # The entries of a list are variables too.
    lists = {each.name for each in variables}
    whole = [each for each in variables if each.name.rpartition("/")[0] not in lists and not each.name[:1].isdigit()]
    variable = find(variables, key, f"data.keys.{key}") or (whole[0] if len(whole) == 1 else None)
    if variable is None:
        raise InputError(f"{path.name} holds {len(whole)} arrays and no {key}; save it under that name, or alone.")
    return variable
