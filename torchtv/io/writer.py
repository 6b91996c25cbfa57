"""Writing an image in the manner of the file that it came from."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtv.io import npy, pillow, png, tiff_writer
from torchtv.io.atomic import atomic_path
from torchtv.io.axes import channels_first
from torchtv.io.colour import profile_channels
from torchtv.io.formats import format_for
from torchtv.io.image import Image
from torchtv.io.levels import to_float, to_stored
from torchtv.io.metadata import Metadata, Pixels

_ENCODERS = {
    "png": png.encode,
    "jpeg": pillow.encode_jpeg,
    "tiff": tiff_writer.encode,
    "npy": npy.encode,
}
_DEPTHS = {"png": (8, 16), "jpeg": (8,), "tiff": (8, 16, 32, 64), "npy": (8, 16, 32, 64)}
_TYPES = {8: "uint8", 16: "uint16", 32: "float32", 64: "float64"}


def write(
    path: str | os.PathLike[str],
    data: Tensor | NDArray[Any],
    like: Image | None = None,
    *,
    bit_depth: int | None = None,
) -> None:
    """Write a PNG, TIFF, JPEG or NPY file, as the suffix of ``path`` says, atomically.

    Args:
        path: Where to write. An existing file is replaced.
        data: A tensor ``(H, W)``, ``(C, H, W)`` or ``(C, D, H, W)``, on the scale that `read`
            gives. A NumPy array ``(H, W, 3)`` or ``(H, W, 4)`` is channels-last.
        like: The image whose bit depth, alpha and metadata to keep. If the height or width
            differs, it is taken as a zoom: alpha, resolution and georeferencing follow.
        bit_depth: 8 or 16 for integers, 32 or 64 for floats. By default that of ``like``, and
            without it 8 for PNG and JPEG and the data's own type for TIFF and NPY.
            Integers are rounded and clipped.

    Raises:
        ValueError: The format cannot hold the data. Nothing is written.
    """
    format = format_for(path)
    if like is not None and not isinstance(like, Image):
        raise TypeError(f"like must be what torchtv.io.read returns, not {type(like).__name__}")
    planes = _planes(data)
    values = to_float(planes)
    source = like.metadata if like else _describe(planes, format)
    alpha = None if like is None or like.alpha is None else _resize(like.alpha, planes.shape[1:])
    if alpha is not None and source.premultiplied and format != "tiff":
        values = np.divide(values, alpha, out=np.zeros_like(values), where=alpha > 0)

    is_grey = len(planes) == 1 and alpha is None
    dtype, depth = storage(source, format, bit_depth, values.dtype, is_grey)
    if dtype.kind == "u" and (like is None or source.dtype.kind != "u"):
        check_unit_range(values, refuse=like is not None)

    metadata = replace(carry_over(source, format, planes.shape), dtype=dtype, bit_depth=depth)
    stored_alpha = None if alpha is None else to_stored(alpha, dtype, depth)
    pixels = Pixels(to_stored(values, dtype, depth), stored_alpha, metadata)
    with atomic_path(path) as scratch:
        _ENCODERS[format](scratch, pixels)


def _planes(data: Tensor | NDArray[Any]) -> NDArray[Any]:
    if isinstance(data, Tensor):
        array = (data.float() if data.dtype == torch.bfloat16 else data).numpy(force=True)
    else:
        array = np.asarray(data)
        if array.ndim == 3 and array.shape[-1] in (3, 4):
            array = channels_first(array, "YXC")
    if array.dtype.kind not in "buifc":
        raise TypeError(f"data must hold numbers, not {array.dtype}")
    if array.ndim not in (2, 3, 4) or array.size == 0:
        raise ValueError(f"data must be (H, W), (C, H, W) or (C, D, H, W), not {array.shape}")
    return array[None] if array.ndim == 2 else array


def _describe(planes: NDArray[Any], format: str) -> Metadata:
    """The metadata of data that came from no file."""
    dtype = planes.dtype.newbyteorder("=")
    if format in ("png", "jpeg") and dtype.kind != "u":
        dtype = np.dtype(np.uint8)
    bit_depth = 1 if dtype.kind == "b" else 8 * dtype.itemsize
    return Metadata("", dtype, bit_depth, "CYX" if planes.ndim == 3 else "CZYX", planes.shape)


def storage(
    source: Metadata, format: str, bit_depth: int | None, computed: np.dtype[Any], is_grey: bool
) -> tuple[np.dtype[Any], int]:
    """The type and bit depth to store: as asked, or else the nearest to the source's."""
    if bit_depth is not None:
        if bit_depth not in _DEPTHS[format]:
            raise ValueError(
                f"bit_depth must be one of {_DEPTHS[format]} for {format.upper()}, not {bit_depth}"
            )
        return np.dtype(_TYPES[bit_depth]), bit_depth
    if format == source.format != "png" or (not source.format and format in ("tiff", "npy")):
        return source.dtype, source.bit_depth
    if format == "npy":
        return computed, 8 * computed.itemsize
    if format == "tiff":
        return source.dtype, 1 if source.dtype.kind == "b" else 8 * source.dtype.itemsize
    if format == "png" and is_grey and source.bit_depth in (1, 2, 4):
        return np.dtype(np.uint8), source.bit_depth
    depth = 16 if format == "png" and source.bit_depth > 8 else 8
    return np.dtype(_TYPES[depth]), depth


def check_unit_range(values: NDArray[Any], refuse: bool) -> None:
    """Tell an overshoot, which is clipped, from data on another scale, which would be lost."""
    low, high = values.real.min(), values.real.max()
    if np.isfinite(low + high) and (low < -1 or high > 2):
        message = (
            f"data runs from {low:g} to {high:g}, but unsigned integers hold only 0 to 1; "
            "write a TIFF or NPY file of floats, or rescale the data"
        )
        if refuse:
            raise ValueError(message)
        warnings.warn(message, stacklevel=3)


def _resize(alpha: Tensor, shape: tuple[int, ...]) -> NDArray[Any]:
    if alpha.shape[:-2] != shape[:-2]:
        raise ValueError(
            f"data has channels of shape {shape}, which the alpha of like, "
            f"{tuple(alpha.shape)}, does not fit"
        )
    if alpha.shape != shape:
        slices = alpha.reshape(-1, 1, *alpha.shape[-2:])
        alpha = torch.nn.functional.interpolate(slices, shape[-2:], mode="bilinear", antialias=True)
    return alpha.reshape(shape).numpy(force=True)


def carry_over(source: Metadata, format: str, shape: tuple[int, ...]) -> Metadata:
    """What remains true of the source for data of this shape in this format."""
    if source.native.get("geo") and format != "tiff":
        warnings.warn(f"{format.upper()} holds no georeferencing; TIFF keeps it", stacklevel=3)
    resolution = source.resolution and (
        source.resolution[0] * shape[-2] / source.size("Y"),
        source.resolution[1] * shape[-1] / source.size("X"),
    )
    # A profile for grey says nothing of a demosaicked result.
    profile_fits = profile_channels(source.icc_profile) != 1 or shape[0] != 3
    return replace(
        source,
        resolution=resolution,
        icc_profile=source.icc_profile if profile_fits else None,
        sensor=None,
        native=source.native if format == source.format else {},
    )
