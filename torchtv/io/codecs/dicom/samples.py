"""A result's values as stored numbers, on the source's own scale wherever that holds them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchtv._base.warnings import DataWarning, warn
from torchtv.io.codecs.dicom.frames import Frame, Scale
from torchtv.io.codecs.dicom.reader import padding_of
from torchtv.io.metadata import Metadata
from torchtv.io.pixels.levels import level_range, to_stored
from torchtv.io.pixels.loss import Loss, loss_of
from torchtv.io.pixels.storage import to_samples

if TYPE_CHECKING:
    from pydicom import Dataset

_UNSIGNED = "X-Ray|Radiography|Ultrasound|RT Dose|RT Image"  # in the names of such classes
_FILLED = 0.998  # of the levels, so that a slope's rounding clips nothing


class Samples(NamedTuple):
    """``(frames, rows, columns[, 3])``, the bits that they use, and what each frame's mean."""

    stored: np.ndarray
    bits: int
    scales: list[Scale]
    padding: int | None = None


def as_samples(planes: np.ndarray, like: Metadata) -> Samples:
    """From ``(C, frames, rows, columns)`` of the type and on the scale of ``like``."""
    frames: list[Frame] = like.native["frames"]
    source, is_whole = frames[0].dataset, planes.dtype.kind in "ui"
    slope, intercept = like.calibration or (1 / like.levels_per_unit, 0.0)
    if len(planes) == 3 and source.PhotometricInterpretation.startswith("MONO"):  # demosaicked
        grey = as_samples(np.concatenate(list(planes), axis=-1)[None], like)
        return grey._replace(stored=np.stack(np.split(grey.stored, 3, axis=-1), axis=-1))
    if len(planes) == 3:
        bits = source.BitsStored if source.SamplesPerPixel == 3 else 8  # as a palette's class needs
        if not is_whole or like.bit_depth != bits:
            dtype = np.min_scalar_type(2**bits - 1)
            planes = to_stored(planes * slope + intercept, dtype, bits)
        return Samples(np.moveaxis(planes, 0, -1), bits, [(1.0, 0.0)] * len(frames))
    if is_whole:
        padding = None if like.nodata_level is None else int(like.nodata_level)
        return Samples(planes[0], like.bit_depth, [(slope, intercept)] * len(frames), padding)
    if "PixelData" not in source:
        dtype = np.dtype("f4" if "FloatPixelData" in source else "f8")
        return Samples(planes[0].astype(dtype), 8 * dtype.itemsize, [(1.0, 0.0)] * len(frames))
    return _quantised(planes[0], frames, like)


def _quantised(values: np.ndarray, frames: list[Frame], like: Metadata) -> Samples:
    source, scales = frames[0].dataset, [frame.scale for frame in frames]
    is_unsigned = bool(re.search(_UNSIGNED, getattr(source.get("SOPClassUID"), "name", "")))
    if is_unsigned and not source.PixelRepresentation and min(s for s, _ in scales) > 0:
        floors = np.reshape([intercept for _, intercept in scales], (-1, 1, 1))
        if share := np.mean(values < floors - np.reshape([s / 2 for s, _ in scales], (-1, 1, 1))):
            message = f"this kind of DICOM is unsigned, so {100 * share:.2g}% of the samples"
            warn(f"{message} are raised to its lowest value", DataWarning)
        values = np.maximum(values, floors)
    types = list(_types(source, is_unsigned))
    fitting = (t for t in types if not _loses(values, _encodings(like, *t, scales)))
    # Floats that the source's own integers would hold were asked for, to keep more digits.
    found = None if "ModalityLUTSequence" in source else next(fitting, None)
    is_asked = found == types[0] and len(set(scales)) == 1 and not is_unsigned
    if found is None or is_asked:
        is_signed = source.PixelRepresentation or np.nanmin(values) < 0
        dtype = np.dtype(f"{'i' if is_signed else 'u'}{types[-1][0].itemsize}")
        found, scales = (dtype, 8 * dtype.itemsize), _new_scales(values, frames, dtype)
    low, high = level_range(*found)
    padding = None
    if np.isnan(values).any():
        own = padding_of(source)[:1] if scales == [frame.scale for frame in frames] else ()
        padding = own[0] if own and low <= own[0] <= high else max(low, -(2**15))
    encodings = _encodings(like, *found, scales, padding)
    stored = np.stack([to_samples(*pair) for pair in zip(values, encodings, strict=True)])
    return Samples(stored, found[1], scales, padding)


def _types(source: "Dataset", is_unsigned: bool) -> Iterator[tuple[np.dtype, int]]:
    """The source's type, and ever wider ones in which a stored number means what it did."""
    kind, size = "ui"[source.PixelRepresentation], max(source.BitsAllocated // 8, 1)
    yield np.dtype(f"{kind}{size}"), source.BitsStored
    for wider in dict.fromkeys((kind, kind if is_unsigned else "i")):
        yield np.dtype(f"{wider}{max(size, 2)}"), 8 * max(size, 2)


def _encodings(
    like: Metadata, dtype: np.dtype, bits: int, scales: list[Scale], padding: int | None = None
) -> list[Metadata]:
    whole = replace(like, dtype=dtype, bit_depth=bits)
    return [
        replace(whole, calibration=s, nodata=None if padding is None else padding * s[0] + s[1])
        for s in scales
    ]


def _loses(values: np.ndarray, encodings: list[Metadata]) -> bool:
    losses = map(loss_of, values, encodings)
    return Loss(*map(sum, zip(*losses, strict=True))).matters(encodings[0])


def _new_scales(values: np.ndarray, frames: list[Frame], dtype: np.dtype) -> list[Scale]:
    """One slope for the series or, if its files had their own, as in PET, for each file."""
    is_shared = len({frame.scale for frame in frames}) == 1
    groups = [None if is_shared else frame.path for frame in frames]
    peaks = dict.fromkeys(groups, 0.0)
    for group, plane in zip(groups, values, strict=True):
        peaks[group] = max(peaks[group], float(np.abs(np.nan_to_num(plane)).max()))
    top = _FILLED * level_range(dtype)[1]
    return [(float(f"{peaks[group] / top or 1:.6g}"), 0.0) for group in groups]
