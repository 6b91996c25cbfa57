"""Reading an image file of any supported format."""

import os
from importlib import import_module
from pathlib import Path

import torch

from torchtv.io import formats
from torchtv.io.codecs.tiff import reader as tiff
from torchtv.io.errors import reading
from torchtv.io.image import Image
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.metadata import Pixels
from torchtv.io.pixels.levels import to_float
from torchtv.io.pixels.nodata import find_voids


def read(path: str | os.PathLike[str], *, limits: Limits = DEFAULT_LIMITS) -> Image:
    """Read a PNG, JPEG, TIFF, NPY, BMP, GIF, WebP or camera raw file, whatever its name.

    The data is upright, ``(C, H, W)`` or ``(C, D, H, W)``. Unsigned integers are scaled to
    [0, 1], other numbers keep their values, and palettes and CMYK become RGB. A raw file gives
    its mosaic, with the black level at 0 and the white level at 1.

    Raises:
        ValueError: The file is empty, damaged, of another format, or past ``limits``.
        OSError: The file cannot be opened.
    """
    with reading(path):
        colour, alpha, metadata, mask = decode(Path(path), limits)
    data = torch.from_numpy(to_float(colour, metadata.bit_depth))
    opacity = None if alpha is None else torch.from_numpy(to_float(alpha, metadata.bit_depth))
    missing = find_voids(data, metadata.nodata)
    if mask is not None and mask.any():
        masked = torch.from_numpy(mask.copy()).expand_as(data)
        missing = masked.clone() if missing is None else missing | masked
    return Image(data, opacity, metadata, missing)


def decode(path: Path, limits: Limits) -> Pixels:
    name = formats.detect(path, limits)
    is_raw = name is None or (name == "tiff" and tiff.is_camera_raw(path))
    decoder = formats.FORMATS[name].decoder if name and not is_raw else None
    return import_module(f"torchtv.io.codecs.{decoder or 'raw'}").decode(path, limits)
