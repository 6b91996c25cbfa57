"""Writing an image in the manner of the file that it came from."""

import os
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtv.io.errors import reading_back
from torchtv.io.formats import FORMATS, Format, format_for, named_by
from torchtv.io.image import Image, as_planes
from torchtv.io.limits import UNLIMITED
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.origin import as_written, check_replaceable, result_path
from torchtv.io.pixels import storage
from torchtv.io.pixels.levels import to_float, to_stored
from torchtv.io.pixels.loss import loss_of
from torchtv.io.pixels.orientation import is_upside_down
from torchtv.io.reader import decode_alone


def write(
    path: str | os.PathLike[str],
    data: Image | Tensor | np.ndarray,
    like: Image | None = None,
    *,
    bit_depth: int | None = None,
    keep_units: bool = False,
    history: str | None = None,
) -> None:
    """Write PNG, TIFF, JPEG, NPY, FITS, NIfTI or DICOM, as the suffix says, atomically.

    Args:
        path: Where to write. An existing file is replaced, unless it is a source that is DICOM
            or holds more images than were read. A DICOM series goes to a new folder.
        data: An `Image`, which needs no ``like``. Or a tensor ``(H, W)``, ``(C, H, W)`` or
            ``(C, D, H, W)``, on the scale that `read` gives. A NumPy array ``(H, W, 3)`` or
            ``(H, W, 4)`` is channels-last.
        like: The image whose bit depth, alpha and metadata to keep. If the height or width
            differs, it is taken as a zoom: alpha, resolution and georeferencing follow.
        bit_depth: 8 or 16 for integers, 32 or 64 for floats. By default that of ``like``, and
            without it 8 for PNG and JPEG and the data's own type for TIFF and NPY.
            Integers are rounded and clipped. Where those of ``like`` would change the sum by
            over 1%, the default is floats in its own units, with a `DataWarning`.
        keep_units: Write floats that hold the levels of ``like``: up to 65535, say, and not to 1.
        history: What was done, for the HISTORY of FITS and the derivation of DICOM. By default
            the tasks that made ``like``.

    Raises:
        ValueError: The format cannot hold the data. Nothing is written.
        OSError: The disk is full, say. An existing file stays as it was.
    """
    if like is not None and not isinstance(like, Image):
        raise TypeError(f"like must be what torchtv.io.read returns, not {type(like).__name__}")
    if isinstance(data, Image):
        like = like or data
        is_shifted = data.is_difference and not keep_units and _is_unsigned(path, like, bit_depth)
        data = _about_mid_grey(data) if is_shifted else data.data
    if like is not None and like.source is not None:
        history, like = history or like.metadata.history, like.source
    format, planes = target_format(path, like), as_planes(data)
    values = planes if planes.dtype in (np.float32, np.float64) else to_float(planes)
    source = as_written(like.metadata) if like else _describe(planes, format.name)
    alpha = None if like is None or like.alpha is None else _resize(like.alpha, planes.shape[1:])
    if is_upside_down(source, format.name):
        values = values[..., ::-1, :]
    if alpha is not None and source.premultiplied and format.name != "tiff":
        values = np.divide(values, alpha, out=np.zeros_like(values), where=alpha > 0)

    is_grey = len(planes) == 1 and alpha is None
    asked = storage.float_depth(format.name, bit_depth, values.dtype) if keep_units else bit_depth
    dtype, depth = storage.sample_type(source, format.name, asked, values.dtype, is_grey)
    metadata = storage.carry_over(source, format.name, planes.shape, dtype, depth, keep_units)
    mask = _mask(like, values)
    if mask is not None and metadata.nodata is None and dtype.kind in "bui":
        values = np.where(np.isnan(values) & mask, 0, values)

    is_rescaled = metadata.is_normalised and (like is None or not source.is_normalised)
    if not is_rescaled or storage.check_unit_range(values, refuse=like is not None):
        may_change = like is not None and asked is None and not format.depths
        if storage.wants_floats(loss_of(values, metadata), metadata, format.name, may_change):
            dtype, depth = values.dtype, 8 * values.itemsize
            metadata = storage.carry_over(source, format.name, planes.shape, dtype, depth, True)
    storage.warn_of_losses(source, format.name, mask is not None)

    stored_alpha = None if alpha is None else to_stored(alpha, dtype, depth)
    metadata = replace(metadata, history=f"torchtv {version('torchtv')}: {history or 'written'}")
    pixels = Pixels(storage.to_samples(values, metadata), stored_alpha, metadata, mask)
    with result_path(Path(path), format.name, source, planes.shape[-2:]) as scratch:
        import_module(f"torchtv.io.codecs.{format.encoder}").encode(scratch, pixels)
        with reading_back(scratch):
            if (count := decode_alone(scratch, UNLIMITED).colour.size) < planes.size:
                raise ValueError(f"it has {count:,} of {planes.size:,} samples")


def target_format(path: str | os.PathLike[str], like: Image | None) -> Format:
    """The format that `write` would use. It refuses the place of a source that would be lost."""
    native, target = like.metadata.native if like else {}, Path(path)
    if target.exists() and any(
        p.exists() and p.samefile(target) for p in native.get("sources", ())
    ):
        raise ValueError(
            f"{target} is the DICOM source, which is never replaced; choose a new name"
        )
    if like is not None:
        check_replaceable(target, like.metadata)
    named = named_by(path)
    if not native.get("is_series") or named not in (None, FORMATS["dicom"]):
        if like is not None:
            storage.check_regular(like.metadata, format_for(path).name)
        return format_for(path)
    if named is not None or target.is_file() or (target.is_dir() and any(target.iterdir())):
        raise ValueError(f"{target} must be a new or empty folder, to hold a DICOM series")
    return FORMATS["dicom"]


def _is_unsigned(path: str | os.PathLike[str], like: Image, bit_depth: int | None) -> bool:
    """Whether `write` would store integers that cannot be negative."""
    format = target_format(path, like).name
    dtype, _ = storage.sample_type(like.metadata, format, bit_depth, np.dtype(float), False)
    return dtype.kind in "bu" and not like.metadata.calibration


def _about_mid_grey(image: Image) -> Tensor:
    if image.missing is None:
        return image.data + 0.5
    return image.data + 0.5 * ~image.missing.to(image.data.device)


def _mask(like: Image | None, values: np.ndarray) -> np.ndarray | None:
    """The mask that the source had beside its samples, for the result's pixels."""
    if like is None or like.missing is None or not like.metadata.native.get("mask"):
        return None
    missing = like.missing.all(dim=0)[None, None].float()
    zoomed = torch.nn.functional.interpolate(missing, values.shape[-2:], mode="nearest-exact")
    return zoomed[0].bool().numpy(force=True)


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
