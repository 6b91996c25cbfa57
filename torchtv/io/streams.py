"""Files that may be compressed as a whole."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from torchtv.io.errors import CUT_OFF
from torchtv.io.limits import check_memory

_OPENERS = {rb"\x1f\x8b\x08": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ\0": lzma.open}
_PIECE = 2**24

SUFFIXES = (".gz", ".bz2", ".xz")


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """The content of a plain, gzip, bzip2 or xz file, whatever its name."""
    with path.open("rb") as file:
        head = file.read(8)
        file.seek(0)
        opener = next((way for sign, way in _OPENERS.items() if re.match(sign, head)), None)
        yield file if opener is None else cast(IO[bytes], opener(file, "rb"))  # type: ignore[operator]


def read_exactly(file: IO[bytes], count: int) -> bytes:
    """In pieces, so that a header's false claim takes no more memory than the file has content."""
    pieces = []
    check_memory(2 * count)
    while count > 0:
        if not (piece := file.read(min(count, _PIECE))):
            raise ValueError(CUT_OFF)
        pieces.append(piece)
        count -= len(piece)
    return b"".join(pieces)


class _Checked(io.BufferedRandom):
    """Given a descriptor, Pillow and NumPy write to it themselves, and miss a full disk."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def created(path: Path) -> Iterator[IO[bytes]]:
    """A file to write, through gzip if its name ends in .gz."""
    with _Checked(io.FileIO(str(path), "w+")) as file:
        if path.suffix.lower() != ".gz":
            yield file
            return
        with gzip.GzipFile("", "wb", 4, file, mtime=0) as packed:
            yield cast(IO[bytes], packed)
