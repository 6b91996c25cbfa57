"""How a result is stored: its type, its samples, and what it keeps of the source's metadata."""

import math
from dataclasses import replace

import numpy as np

from torchtv._base.warnings import DataWarning, warn
from torchtv.io.formats import FORMATS
from torchtv.io.metadata import Metadata
from torchtv.io.pixels.colour import profile_channels
from torchtv.io.pixels.levels import RUN, level_range, runs, to_integers, to_stored
from torchtv.io.pixels.loss import Loss

_TYPES = {8: "uint8", 16: "uint16", 32: "float32", 64: "float64"}


def sample_type(
    source: Metadata, format: str, bit_depth: int | None, computed: np.dtype, is_grey: bool
) -> tuple[np.dtype, int]:
    """The type and bit depth to store: as asked, or else the nearest to the source's."""
    picture_depths = FORMATS[format].depths
    if bit_depth is not None:
        if bit_depth not in (depths := picture_depths or tuple(_TYPES)):
            raise ValueError(
                f"bit_depth must be one of {depths} for {format.upper()}, not {bit_depth}"
            )
        is_own = (format, bit_depth) == (source.format, 8 * source.dtype.itemsize)
        is_own &= source.calibration is not None and bit_depth < 32
        return source.dtype if is_own else np.dtype(_TYPES[bit_depth]), bit_depth
    if not picture_depths:
        if source.format in (format, ""):
            return source.dtype, source.bit_depth
        if format == "npy" or source.calibration:
            return computed, 8 * computed.itemsize
        return source.dtype, 1 if source.dtype.kind == "b" else 8 * source.dtype.itemsize
    if format == "png" and is_grey and source.bit_depth in (1, 2, 4):
        return np.dtype(np.uint8), source.bit_depth
    depth = max(picture_depths) if source.bit_depth > 8 else 8
    return np.dtype(_TYPES[depth]), depth


def check_regular(source: Metadata, format: str) -> None:
    """Refuse a format that would put on a regular grid the slices that lie on none."""
    if FORMATS[format].has_geometry and (fault := source.native.get("irregular")):
        title = FORMATS[format].title
        raise ValueError(f"{fault}. As {title} it would have a false geometry; write DICOM")


def float_depth(format: str, bit_depth: int | None, computed: np.dtype) -> int:
    """The depth to store with `keep_units`."""
    if FORMATS[format].depths or bit_depth in (8, 16):
        raise ValueError("keeping the units needs floats: write TIFF, with 32 or 64 bits")
    return bit_depth or 8 * computed.itemsize


def check_unit_range(values: np.ndarray, refuse: bool) -> bool:
    """Tell an overshoot, which is clipped, from data on another scale, which would be lost."""
    low, high = (float(end.reduce(values.real, None)) for end in (np.fmin, np.fmax))
    if not (np.isfinite(low + high) and (low < -1 or high > 2)):
        return True
    message = (
        f"data runs from {low:g} to {high:g}, but unsigned integers hold only 0 to 1; "
        "write a TIFF or NPY file of floats, or rescale the data"
    )
    if refuse:
        raise ValueError(message)
    warn(message, DataWarning)
    return False


def to_samples(values: np.ndarray, metadata: Metadata) -> np.ndarray:
    """Values as they are stored. NaN becomes no-data, and no measurement does."""
    dtype, depth, nodata = metadata.dtype, metadata.bit_depth, metadata.nodata
    if values.size > RUN and dtype.kind in "ui":
        stored = [to_samples(run, metadata) for run in runs(values)]
        return np.concatenate(stored).reshape(values.shape)
    if (level := metadata.nodata_level) is not None and math.isfinite(level):
        voids = np.isnan(values) | (values == nodata)
        samples = to_samples(np.where(voids, 0, values), replace(metadata, nodata=None))
        if dtype.kind in "ui":
            samples[samples == level] = level + (-1 if level == level_range(dtype, depth)[1] else 1)
        samples[voids] = level
        return samples
    if metadata.calibration is None:
        return to_stored(values, dtype, depth)
    levels = metadata.to_levels(values.astype(np.float64))
    return levels.astype(dtype) if dtype.kind == "f" else to_integers(levels, dtype, depth)


def carry_over(
    source: Metadata,
    format: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    bit_depth: int,
    keep_units: bool = False,
) -> Metadata:
    """What remains true of the source for data of this shape and type in this format.

    With `keep_units`, floats hold the source's levels, and not their share of its full scale.
    """
    is_same_format = format == source.format
    native = source.native if is_same_format else {}
    resolution = source.resolution and (
        source.resolution[0] * shape[-2] / source.size("Y"),
        source.resolution[1] * shape[-1] / source.size("X"),
    )
    # A profile for grey says nothing of a demosaicked result.
    profile_fits = profile_channels(source.icc_profile) != 1 or shape[0] != 3
    calibration = source.calibration if is_same_format and dtype == source.dtype else None
    nodata = source.nodata if is_same_format or FORMATS[format].has_nodata else None
    if source.calibration and not calibration and nodata is not None:
        nodata = math.nan if dtype.kind == "f" else None
    if keep_units and dtype.kind == "f" and source.full_scale != 1:
        calibration = (1 / source.full_scale, 0.0)
    target = replace(
        source,
        dtype=dtype,
        bit_depth=bit_depth,
        resolution=resolution,
        icc_profile=source.icc_profile if profile_fits else None,
        nodata=nodata,
        sensor=None,
        calibration=calibration,
    )
    if (level := target.nodata_level) is not None and dtype.kind in "ui":
        low, high = level_range(dtype, bit_depth)
        target = target if low <= level <= high else replace(target, nodata=float(level > high))
    # A format's own statement of what a stored number means must follow the change of scale.
    return replace(
        target, native=native | {"gain": target.levels_per_unit / source.levels_per_unit}
    )


def wants_floats(loss: Loss, metadata: Metadata, format: str, may_change: bool) -> bool:
    """Whether to store floats in place of `metadata`'s integers. Either way, tell of the loss."""
    if not loss.matters(metadata):
        return False
    remedy = "which a TIFF of floats avoids (--bits 32 --keep-units)"
    may_change &= FORMATS[format].has_floats or not metadata.is_normalised  # as DICOM's colours are
    if may_change:
        manner = "as floats" if FORMATS[format].has_floats else "with a wider range"
        remedy = f"so it is written {manner}, in the file's own units"
    warn(f"{loss.describe(metadata)}, {remedy}", DataWarning)
    return may_change


def warn_of_losses(source: Metadata, format: str, has_mask: bool) -> None:
    """Say what a change of format leaves behind."""
    has_value = source.nodata is not None and math.isfinite(source.nodata)
    keeps_geometry = FORMATS[format].has_geometry
    held = {
        "georeferencing": source.native.get("geo"),
        "header": source.native.get("header") is not None
        and not (keeps_geometry and source.affine is not None),
        "no-data value": has_value and not (source.calibration or FORMATS[format].has_nodata),
        "mask": has_mask,
        "spacing": any(step != 1 for step in source.spacing or ()) and not keeps_geometry,
    }
    lost = " and ".join(name for name, is_held in held.items() if is_held)
    if lost and format != source.format:
        message = f"{format.upper()} loses the {lost}, which {source.format.upper()} would keep"
        warn(message, DataWarning)
