"""A DICOM file, or a folder with one series, in the modality's own units."""

import contextlib
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchtv.io import formats
from torchtv.io.codecs.dicom import mosaic, syntaxes
from torchtv.io.codecs.dicom.frames import Frame, count_frames, frames_of
from torchtv.io.codecs.dicom.series import arrange
from torchtv.io.errors import leave_out, reading
from torchtv.io.extras import require
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import channels_first, squeezed

if TYPE_CHECKING:
    from pydicom import Dataset

_IDENTITY = ["SeriesInstanceUID", "SOPClassUID", *syntaxes.PIXEL_DATA]


def is_series(folder: Path) -> bool:
    """Whether a folder is one DICOM series, but for a few strays such as a scout or a preview."""
    if not folder.is_dir():
        return False
    try:
        members, strays = _members(folder, DEFAULT_LIMITS)
    except (OSError, ValueError):
        return False
    return len(members) > max(2 * len(strays), 1)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """pydicom tells of values that break the standard, which are kept as they are."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield


def decode(path: Path, limits: Limits) -> Pixels:
    paths, strays = _members(path, limits) if path.is_dir() else ([path], [])
    if strays:
        names = ", ".join(stray.name for stray in strays)
        leave_out(
            f"{path}: the series is read as a volume, and what is no part of it is not: {names}"
        )
    limits.check_pages(len(paths))
    files: dict[Path, list[Frame]] = {}
    count = 0
    with quietly():
        for member in paths:
            with _naming(member, path):
                files[member] = frames_of(dataset := _header(member, limits), member)
            limits.check_shape(
                count := count + count_frames(dataset), dataset.Rows, dataset.Columns
            )
        _check_alike([frames[0] for frames in files.values()])
        series = arrange([frame for frames in files.values() for frame in frames], path)
        planes: dict[Frame, np.ndarray] = {}
        for member, frames in files.items():
            with _naming(member, path):
                own = _samples(frames[0].dataset)
                own = own if frames[0].tile is None else mosaic.split(own, len(frames))
                planes.update(zip(frames, own, strict=True))
        stored, calibration, nodata = _on_one_scale(series.frames, planes)
    is_colour, first = stored.ndim == 4, series.frames[0].dataset
    axes, shape = squeezed(series.axes + "YX" + "S" * is_colour, (*series.shape, *stored.shape[1:]))
    # BitsStored describes neither rescaled values nor the colours of a palette.
    bits = 8 * stored.itemsize
    if stored.dtype.kind != "f" and is_colour == (first.SamplesPerPixel > 1):
        bits = max(frames[0].dataset.BitsStored for frames in files.values())
    native = {
        "header": [frames[0].dataset for frames in files.values()],
        "sources": paths,
        "frames": series.frames,
        "is_series": path.is_dir(),
        "irregular": series.fault,
    }
    metadata = Metadata(
        "dicom",
        stored.dtype,
        bits,
        axes,
        shape,
        spacing=series.spacing and series.spacing[0 if "Z" in axes else 1 :],
        nodata=nodata,
        native=native,
        unit="mm" if series.spacing else None,
        calibration=calibration,
        affine=series.affine,
    )
    return Pixels(channels_first(stored.reshape(shape), axes), None, metadata)


def padding_of(dataset: "Dataset") -> tuple[int, ...]:
    """The stored value that stands for no measurement, and the other end of a range of them."""
    values = (dataset.get(name) for name in ("PixelPaddingValue", "PixelPaddingRangeLimit"))
    kind = "i2" if dataset.get("PixelRepresentation") else "u2"  # which files often misstate
    return tuple(int(np.array(value).astype(kind)) for value in values if isinstance(value, int))


def _members(folder: Path, limits: Limits) -> tuple[list[Path], list[Path]]:
    """The files of a folder's series, and the few other images beside them."""
    files = [p for p in sorted(folder.iterdir()) if p.is_file() and p.name[0] != "."]
    series, others, damaged = defaultdict[str, list[Path]](list), [], []
    for file in (file for file in files if file.name.upper() != "DICOMDIR"):
        with reading(file.name):
            kind = formats.detect(file, limits) if file.stat().st_size else None
        if kind == "dicom":
            with reading(file.name), quietly():
                header = syntaxes.read_instance(file, limits, _IDENTITY)
            if _has_image(header):
                series[str(header.get("SeriesInstanceUID"))].append(file)
            elif not _is_report(header):
                damaged.append(file)
        elif formats.named_by(file) is formats.FORMATS["dicom"]:
            damaged.append(file)
        elif formats.has_image_name(file):
            others.append(file)
    if not series:
        raise ValueError("not a file, but a folder, and one with no DICOM series")
    main, *rest = sorted(series.values(), key=len, reverse=True)
    scouts = [file for files in rest for file in files]
    if 2 * len(scouts) >= len(main):
        raise ValueError(
            f"the folder holds {len(series)} series, and {scouts[0].name} is no part of that of "
            f"{main[0].name}; give each series its own folder"
        )
    return sorted(main + damaged), scouts + others  # a damaged file is named when it is read


def _has_image(dataset: "Dataset") -> bool:
    return any(name in dataset for name in syntaxes.PIXEL_DATA)


def _is_report(header: "Dataset") -> bool:
    """Whether a file with no image is meant to have none, as a report or an index is."""
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    return bool(kind) and "Image Storage" not in kind.name


def _naming(member: Path, path: Path) -> contextlib.AbstractContextManager[None]:
    """Errors name the file at fault, within a folder."""
    return contextlib.nullcontext() if member == path else reading(member.name)


def _header(path: Path, limits: Limits) -> "Dataset":
    dataset = syntaxes.read_instance(path, limits)
    if not _has_image(dataset):
        raise ValueError("it holds no image: it is a report or an index, or is cut off")
    syntaxes.check_size(dataset, limits)
    return dataset


def _check_alike(files: list[Frame]) -> None:
    sizes = [f"{f.dataset.Rows} x {f.dataset.Columns} x {f.dataset.SamplesPerPixel}" for f in files]
    usual = max(set(sizes), key=sizes.count)
    for frame, size in zip(files, sizes, strict=True):
        if size != usual:
            raise ValueError(
                f"{frame.path.name} has {size} samples, but the other files {usual}; give each "
                "size its own folder"
            )


def _samples(dataset: "Dataset") -> np.ndarray:
    """A file's frames after its lookup tables. All padding has one value, or is NaN."""
    pixels, stored = require("pydicom", "medical").pixels, syntaxes.stored_samples(dataset)
    for tag in list(dataset.keys()):
        dataset.get_item(tag)  # reads what was deferred, for the source may be gone when it is due
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return np.asarray(pixels.apply_color_lut(stored, dataset))
    padding = padding_of(dataset) if stored.ndim == 3 else ()
    is_void = (stored >= min(padding)) & (stored <= max(padding)) if padding else False
    if dataset.get("ModalityLUTSequence"):
        return np.where(is_void, np.nan, pixels.apply_modality_lut(stored, dataset)).astype("f4")
    return np.where(is_void, padding[0], stored) if len(padding) > 1 else stored


def _on_one_scale(
    frames: list[Frame], planes: dict[Frame, np.ndarray]
) -> tuple[np.ndarray, tuple[float, float] | None, float | None]:
    """The samples, their calibration and the no-data value; floats if the frames disagree."""
    stored = np.stack([planes[frame] for frame in frames])
    if stored.ndim == 4:
        return stored, None, None
    meanings = [(frame.scale, padding_of(frame.dataset)[:1]) for frame in frames]
    if stored.dtype.kind != "f" and len(set(meanings)) == 1:
        (slope, intercept), padding = meanings[0]
        return stored, (slope, intercept), padding[0] * slope + intercept if padding else None
    values = np.empty(stored.shape, np.promote_types(stored.dtype, np.float32))
    for new, old, ((slope, intercept), padding) in zip(values, stored, meanings, strict=True):
        new[...] = old * slope + intercept
        if padding and old.dtype.kind != "f":
            new[old == padding[0]] = np.nan
    return values, None, math.nan if np.isnan(values).any() else None
