"""NumPy's own format, whose axes have no names and are told from the shape."""

import math
from pathlib import Path
from typing import IO

import numpy as np

from torchtv.io import streams
from torchtv.io.errors import CUT_OFF
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import channels_first, join_alpha, stored_order, stored_shape


def header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The array's shape and type."""
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    except ValueError as error:
        raise ValueError(f"the file is damaged or cut off ({error})") from None
    return shape, dtype


def load(file: IO[bytes], size: int, limits: Limits) -> np.ndarray:
    """Read an array of numbers from a file of ``size`` bytes, once its header is checked."""
    shape, dtype = header(file)
    if dtype.kind not in "buifc":
        raise ValueError(f"the array must hold plain numbers, not {dtype}")
    channels = next((n for n in (*shape[-1:], *shape[:1]) if 1 < n <= 4), 1)
    limits.check_shape(math.prod(shape) // channels)
    if file.tell() + math.prod(shape) * dtype.itemsize > size:
        raise ValueError(CUT_OFF)
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def decode(path: Path, limits: Limits) -> Pixels:
    with path.open("rb") as file:
        stored = load(file, path.stat().st_size, limits)
    native = {"signal": stored.ndim == 1}
    if stored.ndim == 1:
        stored = stored[None]
    axes = guess_axes(stored.shape)
    bit_depth = 1 if stored.dtype.kind == "b" else 8 * stored.dtype.itemsize
    metadata = Metadata("npy", stored.dtype, bit_depth, axes, stored.shape, native=native)
    return Pixels(channels_first(stored, axes), None, metadata)


def encode(path: Path, pixels: Pixels) -> None:
    planes, like = join_alpha(pixels), pixels.metadata
    shape = stored_shape(planes.shape, like.axes, like.shape) if like.format == "npy" else None
    if shape is not None:
        stored = stored_order(planes, like.axes, shape)
        stored = stored[0] if like.native.get("signal") and len(stored) == 1 else stored
    elif planes.ndim == 3 and len(planes) in (3, 4):
        stored = np.moveaxis(planes, 0, -1)
    else:
        stored = planes[0] if planes.ndim == 3 and len(planes) == 1 else planes
    with streams.created(path) as file:
        np.save(file, stored, allow_pickle=False)


def guess_axes(shape: tuple[int, ...]) -> str:
    """Name an array's axes: a last or first axis of at most four entries holds the channels."""
    match shape:
        case (_, _):
            return "YX"
        case (_, _, 3 | 4):
            return "YXC"
        case (first, _, _) if first <= 4:
            return "CYX"
        case (_, _, last):
            return "YXC" if last <= 2 else "ZYX"
        case (first, _, _, last):
            return "ZYXC" if last in (3, 4) or last < 3 < first else "CZYX"
    raise ValueError(f"an image has one to four axes, but the array has shape {shape}")
