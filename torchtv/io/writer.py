"""Writing an image in the manner of the file that it came from."""

import os
from importlib import import_module

import numpy as np
import torch
from torch import Tensor

from torchtv.io.atomic import atomic_path
from torchtv.io.formats import FORMATS, format_for
from torchtv.io.image import Image, as_planes
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels import storage
from torchtv.io.pixels.levels import to_float, to_stored


def write(
    path: str | os.PathLike[str],
    data: Tensor | np.ndarray,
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
    format = format_for(path).name
    if like is not None and not isinstance(like, Image):
        raise TypeError(f"like must be what torchtv.io.read returns, not {type(like).__name__}")
    planes = as_planes(data)
    values = to_float(planes)
    source = like.metadata if like else _describe(planes, format)
    alpha = None if like is None or like.alpha is None else _resize(like.alpha, planes.shape[1:])
    if alpha is not None and source.premultiplied and format != "tiff":
        values = np.divide(values, alpha, out=np.zeros_like(values), where=alpha > 0)

    is_grey = len(planes) == 1 and alpha is None
    dtype, depth = storage.sample_type(source, format, bit_depth, values.dtype, is_grey)
    if dtype.kind == "u" and (like is None or source.dtype.kind != "u"):
        storage.check_unit_range(values, refuse=like is not None)

    metadata = storage.carry_over(source, format, planes.shape, dtype, depth)
    stored_alpha = None if alpha is None else to_stored(alpha, dtype, depth)
    pixels = Pixels(storage.to_samples(values, metadata), stored_alpha, metadata)
    with atomic_path(path) as scratch:
        import_module(f"torchtv.io.codecs.{FORMATS[format].encoder}").encode(scratch, pixels)


def _describe(planes: np.ndarray, format: str) -> Metadata:
    """The metadata of data that came from no file."""
    dtype = planes.dtype.newbyteorder("=")
    if FORMATS[format].depths and dtype.kind != "u":
        dtype = np.dtype(np.uint8)
    bit_depth = 1 if dtype.kind == "b" else 8 * dtype.itemsize
    return Metadata("", dtype, bit_depth, "CYX" if planes.ndim == 3 else "CZYX", planes.shape)


def _resize(alpha: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    if alpha.shape[:-2] != shape[:-2]:
        raise ValueError(
            f"data has channels of shape {shape}, which the alpha of like, "
            f"{tuple(alpha.shape)}, does not fit"
        )
    if alpha.shape != shape:
        slices = alpha.reshape(-1, 1, *alpha.shape[-2:])
        alpha = torch.nn.functional.interpolate(slices, shape[-2:], mode="bilinear", antialias=True)
    return alpha.reshape(shape).numpy(force=True)
