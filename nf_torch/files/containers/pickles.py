"""Restates a .pt file's pickles in protocol 2, which is all that torch's restricted loader reads. Nothing is run."""

import io
import pickletools
import shutil
import zipfile
from pathlib import Path
from typing import IO

NEWER_PROTOCOLS = (b"\x80\x03", b"\x80\x04", b"\x80\x05")
# torch's older format starts with a magic number, a version, the platform, the content and the names of its storages.
PICKLES_OF_OLDER_FORMAT = 5
TEXTS = ("SHORT_BINUNICODE", "BINUNICODE", "BINUNICODE8")
MOST_GROWTH = 200


def _text(value: str) -> bytes:
    encoded = value.encode("utf-8", "surrogatepass")
    return b"X" + len(encoded).to_bytes(4, "little") + encoded


def _global(module: bytes, name: bytes) -> bytes:
    """The instruction that names a class or function, from the two instructions that push its names."""
    if not (module.startswith(b"X") and name.startswith(b"X")) or b"\n" in module[5:] + name[5:]:
        raise ValueError("it names a class wrongly")
    return b"c" + module[5:] + b"\n" + name[5:] + b"\n"


def _restated(file: IO[bytes]) -> bytes:
    """The next pickle of `file`. Texts are repeated and not remembered, so that a class's names precede it."""
    written: list[bytes] = []
    texts: dict[int, bytes] = {}
    remembered, start = 0, file.tell()
    for opcode, argument, position in pickletools.genops(file):
        assert position is not None
        if opcode.name == "PROTO":
            written.append(b"\x80\x02")
        elif opcode.name in TEXTS:
            written.append(_text(str(argument)))
        elif opcode.name == "MEMOIZE":
            if written[-1].startswith(b"X"):
                texts[remembered] = written[-1]
            else:
                written.append(b"r" + remembered.to_bytes(4, "little"))
            remembered += 1
        elif opcode.name in ("BINGET", "LONG_BINGET") and argument in texts:
            written.append(texts[argument])
        elif opcode.name == "STACK_GLOBAL":
            written[-2:] = [_global(*written[-2:])]
        elif opcode.name != "FRAME":
            length = file.tell() - position
            file.seek(position)
            written.append(file.read(length))
    if sum(map(len, written)) > MOST_GROWTH * (file.tell() - start):
        raise ValueError("it repeats a text too often")
    return b"".join(written)


def has_newer_protocol(path: Path) -> bool:
    """Whether the file was saved with a `pickle_protocol` above 2."""
    with path.open("rb") as file:
        start = file.read(2)
    if start != b"PK":
        return start in NEWER_PROTOCOLS
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith("/data.pkl"):
                with archive.open(name) as member:
                    return member.read(2) in NEWER_PROTOCOLS
    return False


def in_protocol_2(path: Path) -> io.BytesIO:
    """A copy of the file, in memory, as if it had been saved with the default protocol."""
    copy = io.BytesIO()
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        if is_archive:
            with zipfile.ZipFile(file) as source, zipfile.ZipFile(copy, "w") as target:
                for name in source.namelist():
                    content = source.read(name)
                    target.writestr(name, _restated(io.BytesIO(content)) if name.endswith("/data.pkl") else content)
        else:
            copy.writelines(_restated(file) for _ in range(PICKLES_OF_OLDER_FORMAT))
            shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy
