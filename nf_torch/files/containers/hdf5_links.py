"""Follows the links of an HDF5 file, but never into another file."""

from collections.abc import Iterator
from typing import Any

from nf_torch.files.variables import ELSEWHERE

BROKEN = "is a link or a virtual data set whose source is missing"
MOST_HOPS = 16  # HDF5's own limit.


def follow(group: Any, path: str) -> Any:
    """The object at `path` from `group`, or as text the reason why it is not read."""
    import h5py

    item, steps, hops = group.file if path.startswith("/") else group, path.split("/"), 0
    while steps:
        step = steps.pop(0)
        if step in ("", "."):
            continue
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if link is None or hops > MOST_HOPS:
            return BROKEN
        if isinstance(link, h5py.ExternalLink):
            return ELSEWHERE
        if isinstance(link, h5py.SoftLink):
            item, steps, hops = item.file if link.path.startswith("/") else item, link.path.split("/") + steps, hops + 1
        else:
            item = item[step]
    return item


def outside_source(item: Any, hops: int = 0) -> str | None:
    """Why what `follow` gave cannot be read from this file alone, if so. HDF5 reads a missing source as zeros."""
    import h5py

    if isinstance(item, str):
        return item
    if not isinstance(item, h5py.Dataset) or hops > MOST_HOPS:
        return BROKEN if hops else None
    if item.external:
        return ELSEWHERE
    sources = {(each.file_name, each.dset_name) for each in item.virtual_sources()} if item.is_virtual else set()
    for file_name, name in sorted(sources):
        if reason := outside_source(follow(item.file, name), hops + 1) if file_name == "." else ELSEWHERE:
            return reason
    return None


def walk(group: Any, prefix: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Each name under `group`, with its object or the reason why it is not read. A sparse matrix is one object."""
    import h5py

    for name in group:
        # h5py gives bytes for a name that is not UTF-8, which no key can match. MATLAB's own groups start with #.
        if isinstance(name, bytes) or (prefix + name).startswith("#"):
            continue
        item = follow(group, name)
        yield prefix + name, outside_source(item) or item
        if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs and item not in (*above, group):
            yield from walk(item, f"{prefix}{name}/", (*above, group))
