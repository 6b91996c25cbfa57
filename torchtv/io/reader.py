"""Reading an image file of any supported format."""

import os
from dataclasses import astuple, replace
from importlib import import_module
from pathlib import Path

import torch

from torchtv.io import formats
from torchtv.io.codecs.tiff import reader as tiff
from torchtv.io.errors import omissions, reading
from torchtv.io.image import Image
from torchtv.io.limits import DEFAULT_LIMITS, InMemory, Limits
from torchtv.io.metadata import Pixels
from torchtv.io.origin import with_origin
from torchtv.io.pixels.levels import to_float
from torchtv.io.pixels.nodata import find_voids
from torchtv.io.pixels.variance import inverse_variance


def read(
    path: str | os.PathLike[str],
    *,
    limits: Limits = DEFAULT_LIMITS,
    hdu: int | str | None = None,
    series: int | str | None = None,
    variance_map: str | os.PathLike[str] | None = None,
    weight_map: str | os.PathLike[str] | None = None,
) -> Image:
    """Read a picture, a camera raw file, a scientific image or NPY, whatever its name.

    The data is upright, ``(C, H, W)`` or ``(C, D, H, W)``. Unsigned integers are scaled to
    [0, 1], other numbers keep their values, and palettes and CMYK become RGB. A raw file gives
    its mosaic, with the black level at 0 and the white level at 1. FITS, NIfTI and DICOM give
    their own physical units, and a folder of DICOM files gives its series. `hdu` is the number or
    name of a FITS file's image; by default its first of science. `series` is likewise a CZI
    scene, an ND2 position, a LIF or TIFF series, a netCDF variable or a HEIC picture.
    `variance_map` names a file of each pixel's variance, or `weight_map` one of its inverse, by
    which tasks weigh them.

    Raises:
        ValueError: The file is empty, damaged, of another format, or past ``limits``.
        OSError: The file cannot be opened.
    """
    if variance_map and weight_map:
        raise ValueError("give variance_map or weight_map, not both")
    with reading(path):
        colour, alpha, metadata, mask = decode(Path(path), limits, hdu, series)
        jpeg = Path(path).read_bytes() if metadata.format == "jpeg" else None
    if noise_map := variance_map or weight_map:
        values = read(noise_map, limits=limits).data.double().numpy()
        weights = inverse_variance(values, bool(weight_map), colour.shape)
        metadata = replace(metadata, inverse_variance=weights)
    data = torch.from_numpy(to_float(colour, metadata.bit_depth, metadata.calibration))
    opacity = None if alpha is None else torch.from_numpy(to_float(alpha, metadata.bit_depth))
    missing = find_voids(data, metadata.nodata)
    if missing is not None and metadata.calibration is not None:
        data = data.masked_fill(missing, torch.nan)
    if mask is not None and mask.any():
        masked = torch.from_numpy(mask.copy()).expand_as(data)
        missing = masked.clone() if missing is None else missing | masked
    return Image(data, opacity, metadata, missing, jpeg=jpeg)


def decode(
    path: Path, limits: Limits, hdu: int | str | None = None, series: int | str | None = None
) -> Pixels:
    """A file's samples, with its world file and a note of what they leave out of it."""
    with omissions() as omitted:
        pixels = decode_alone(path, InMemory(*astuple(limits)), hdu, series)
    return pixels._replace(metadata=with_origin(pixels.metadata, path, omitted))


def decode_alone(
    path: Path, limits: Limits, hdu: int | str | None = None, series: int | str | None = None
) -> Pixels:
    name = "dicom" if path.is_dir() else formats.detect(path, limits)
    formats.refuse_unread(name)
    is_raw = name is None or (name == "tiff" and tiff.is_camera_raw(path))
    format = formats.FORMATS[name if name and not is_raw else "raw"]
    if hdu is not None and name != "fits":
        raise ValueError("an HDU was asked for, but this is no FITS file")
    if series is not None and not format.has_series:
        raise ValueError(f"a series was asked for, but {format.title} has none to choose from")
    choice = [which for which in (hdu, series) if which is not None]
    codec = import_module(f"torchtv.io.codecs.{format.decoder or 'raw'}")
    return codec.decode(path, limits, *choice)
