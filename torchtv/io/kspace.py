"""Arrays of k-space or of coil maps: BART's pair of .cfl and .hdr, or complex NPY."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchtv.io import formats
from torchtv.io.codecs import npy
from torchtv.io.errors import CUT_OFF, reading
from torchtv.io.limits import DEFAULT_LIMITS, Limits

# BART's axes are the same in every file: three of space, then the coils and the sets of maps.
_COILS, _MAP_SETS, _TIME, _MOST_AXES = 3, 4, 10, 16
_MOST_HEADER = 2**16  # bytes: the sizes come first, before any history of commands
_SAMPLE = np.dtype("<c8")


class Kspace(NamedTuple):
    """Complex samples, and their axes where the file names them.

    Attributes:
        values: From BART, `(scans, frames, coils, *sides)`, with its two or three sides in order.
        is_bart: If not, `values` is as it was stored.
        map_sets: For coil maps, how many sets follow each other along the first axis.
    """

    values: np.ndarray
    is_bart: bool
    map_sets: int = 1


def holds_kspace(path: Path) -> bool:
    """Whether this is BART's, or an NPY file of complex numbers."""
    if path.suffix.lower() == ".cfl":
        return True
    if path.suffix.lower() == ".hdr":
        return _sibling(path, ".cfl").is_file()
    try:
        with path.open("rb") as file:
            return npy.header(file)[1].kind == "c"
    except (OSError, ValueError):
        return False


def read_kspace(path: str | os.PathLike[str], *, limits: Limits = DEFAULT_LIMITS) -> Kspace:
    """Read either file of BART's pair, or an NPY file."""
    source = Path(path)
    with reading(path):
        if formats.detect(source, limits) == "npy":
            with source.open("rb") as file:
                return Kspace(npy.load(file, source.stat().st_size, limits), False)
        if source.suffix.lower() not in (".cfl", ".hdr"):
            raise ValueError("k-space and coil maps must be BART's .cfl or NumPy's .npy")
        return _read_bart(_sibling(source, ".hdr"), _sibling(source, ".cfl"), limits)


def _sibling(path: Path, suffix: str) -> Path:
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _read_bart(header: Path, samples: Path, limits: Limits) -> Kspace:
    sizes = _sizes(header)
    limits.check_shape(*sizes[:_COILS], math.prod(sizes[_MAP_SETS:]), channels=sizes[_COILS])
    stored, needed = samples.stat().st_size, math.prod(sizes) * _SAMPLE.itemsize
    limits.check_file_bytes(stored)
    if stored != needed:
        cause = CUT_OFF if stored < needed else "the two are not a pair"
        raise ValueError(
            f"{header.name} asks for {needed:,} bytes, but there are {stored:,}: {cause}"
        )
    sides = [side for side in sizes[:_COILS] if side > 1]
    if len(sides) < 2:
        raise ValueError(f"k-space needs two or three sides, but BART's sizes are {sizes[:_COILS]}")
    values = np.fromfile(samples, _SAMPLE).reshape(sizes, order="F")
    values = np.moveaxis(values, (_TIME, _COILS, 0, 1, 2), range(-5, 0))
    return Kspace(values.reshape(-1, sizes[_TIME], sizes[_COILS], *sides), True, sizes[_MAP_SETS])


def _sizes(header: Path) -> list[int]:
    if not header.is_file():
        raise ValueError(f"its sizes are in {header.name}, which is not beside it")
    with header.open("rb") as file:
        lines = [line.strip() for line in file.read(_MOST_HEADER).decode("utf-8-sig").splitlines()]
    words = lines[lines.index("# Dimensions") + 1].split() if "# Dimensions" in lines[:-1] else []
    if not 0 < len(words) <= _MOST_AXES or not all(word.isdecimal() for word in words):
        raise ValueError(
            f"{header.name} is no header of BART's: it needs a line '# Dimensions', and then one "
            f"of up to {_MOST_AXES} whole numbers"
        )
    return [int(word) for word in words] + [1] * (_MOST_AXES - len(words))
