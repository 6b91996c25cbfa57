"""How a result is stored: its type, its samples, and what it keeps of the source's metadata."""

import warnings
from dataclasses import replace

import numpy as np

from torchtv.io.formats import FORMATS
from torchtv.io.metadata import Metadata
from torchtv.io.pixels.colour import profile_channels
from torchtv.io.pixels.levels import level_range, to_stored

_TYPES = {8: "uint8", 16: "uint16", 32: "float32", 64: "float64"}
_DISPLAY_RANGE = ("min", "max", "Ranges")  # ImageJ's, in the source's levels


def sample_type(
    source: Metadata, format: str, bit_depth: int | None, computed: np.dtype, is_grey: bool
) -> tuple[np.dtype, int]:
    """The type and bit depth to store: as asked, or else the nearest to the source's."""
    if bit_depth is not None:
        if bit_depth not in (depths := FORMATS[format].depths or tuple(_TYPES)):
            raise ValueError(
                f"bit_depth must be one of {depths} for {format.upper()}, not {bit_depth}"
            )
        return np.dtype(_TYPES[bit_depth]), bit_depth
    if not FORMATS[format].depths and source.format in (format, ""):
        return source.dtype, source.bit_depth
    if format == "npy":
        return computed, 8 * computed.itemsize
    if format in ("tiff", "zarr"):
        return source.dtype, 1 if source.dtype.kind == "b" else 8 * source.dtype.itemsize
    if format == "png" and is_grey and source.bit_depth in (1, 2, 4):
        return np.dtype(np.uint8), source.bit_depth
    depth = 16 if format == "png" and source.bit_depth > 8 else 8
    return np.dtype(_TYPES[depth]), depth


def check_unit_range(values: np.ndarray, refuse: bool) -> None:
    """Tell an overshoot, which is clipped, from data on another scale, which would be lost."""
    low, high = float(values.real.min()), float(values.real.max())
    if np.isfinite(low + high) and (low < -1 or high > 2):
        message = (
            f"data runs from {low:g} to {high:g}, but unsigned integers hold only 0 to 1; "
            "write a TIFF or NPY file of floats, or rescale the data"
        )
        if refuse:
            raise ValueError(message)
        warnings.warn(message, stacklevel=3)


def to_samples(values: np.ndarray, metadata: Metadata) -> np.ndarray:
    """`to_stored`, but a measurement that would round to the no-data value gets the next level."""
    dtype, depth, nodata = metadata.dtype, metadata.bit_depth, metadata.nodata
    samples = to_stored(values, dtype, depth)
    if nodata is not None and np.isfinite(nodata) and dtype.kind in "ui":
        level = int(to_stored(np.array([nodata]), dtype, depth)[0])
        step = -1 if level == level_range(dtype, depth)[1] else 1
        samples[(samples == level) & (values != nodata)] = level + step
    return samples


def carry_over(
    source: Metadata, format: str, shape: tuple[int, ...], dtype: np.dtype, bit_depth: int
) -> Metadata:
    """What remains true of the source for data of this shape and type in this format."""
    is_same_format = format == source.format
    if not is_same_format:
        _warn_of_losses(source, format)
    native = source.native if is_same_format else {}
    if "imagej" in native and dtype != source.dtype:
        fields = {k: v for k, v in native["imagej"].items() if k not in _DISPLAY_RANGE}
        native = native | {"imagej": fields}
    resolution = source.resolution and (
        source.resolution[0] * shape[-2] / source.size("Y"),
        source.resolution[1] * shape[-1] / source.size("X"),
    )
    # A profile for grey says nothing of a demosaicked result.
    profile_fits = profile_channels(source.icc_profile) != 1 or shape[0] != 3
    return replace(
        source,
        dtype=dtype,
        bit_depth=bit_depth,
        resolution=resolution,
        icc_profile=source.icc_profile if profile_fits else None,
        nodata=source.nodata if is_same_format else None,
        sensor=None,
        native=native,
    )


def _warn_of_losses(source: Metadata, format: str) -> None:
    held = {
        "georeferencing": source.native.get("geo"),
        "no-data value": source.nodata is not None,
        "spacing": any(step != 1 for step in source.spacing or ()),
    }
    if lost := " and ".join(name for name, is_held in held.items() if is_held):
        message = f"{format.upper()} loses the {lost}, which {source.format.upper()} would keep"
        warnings.warn(message, stacklevel=4)
