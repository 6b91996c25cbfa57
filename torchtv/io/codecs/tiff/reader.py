"""Reading TIFF of any depth, compression and layout, through tifffile."""

import logging
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from torchtv.io.codecs.series import choose
from torchtv.io.codecs.tiff import ome
from torchtv.io.codecs.tiff import tags as tiff_tags
from torchtv.io.errors import CUT_OFF, leave_out
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.metadata import Metadata, Pixels, channel_axis
from torchtv.io.pixels.axes import channels_first
from torchtv.io.pixels.colour import cmyk_to_rgb, lab_to_rgb
from torchtv.io.pixels.orientation import ORIENTATION_TAG, TRANSPOSED, turn_upright, upright

_DIRECT = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.CFA)
_CONVERTED = (PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED, PHOTOMETRIC.CIELAB)
_VENDOR_RAW_COMPRESSIONS = (262, 32767, 32769, 32770, 34713, 65000, 65535)
# tifffile logs these faults and carries on with fewer pages, or with zeros in their place.
_LOSS_OF_PIXELS = (
    "invalid page offset",
    "invalid offset to",
    "corrupted tag list",
    "corrupted file",
    "incorrect Strip",
    "missing data offset",
)


def is_camera_raw(path: Path) -> bool:
    """Whether a file with TIFF's signature holds a camera's sensor values (DNG, NEF, CR2...)."""
    with _logged_faults(), tifffile.TiffFile(path) as file:
        first = file.pages.first
        file.filehandle.seek(8)
        if first.is_dng or file.filehandle.read(3) == b"CR\x02":
            return True
        return "Make" in first.tags and any(
            page.keyframe.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
            or page.keyframe.compression in _VENDOR_RAW_COMPRESSIONS
            for page in (first, *(first.pages or ()))
        )


@contextmanager
def open_series(
    path: Path, limits: Limits = DEFAULT_LIMITS, wanted: int | str | None = None
) -> Iterator[tuple[tifffile.TiffPageSeries, Metadata]]:
    """Open a file's main image and check it against ``limits``, without decoding any pixel.

    The metadata describes the samples as stored: see `is_direct`.
    """
    with _logged_faults() as faults, _opened(path, wanted) as (file, is_chosen):
        first = file.pages.first
        limits.check_shape(first.imagelength, first.imagewidth)
        limits.check_pages(len(file.pages))
        series = _main_series(file, path, None if is_chosen else wanted)
        metadata = tiff_tags.describe(file, series)
        channels = metadata.size(channel_axis(metadata.axes))
        limits.check_shape(math.prod(metadata.shape) // channels, channels=channels)
        if faults:
            raise ValueError(f"the file is damaged or cut off ({faults[0]})")
        _check_complete(series)
        if metadata.nodata is not None and metadata.dtype.kind == "f":
            # What absent tiles read as. tifffile takes 0 if the value is near the type's limit.
            series.keyframe.nodata = metadata.nodata
        yield series, metadata


def is_direct(series: tifffile.TiffPageSeries) -> bool:
    """Whether tifffile's samples are grey levels or RGB, as opposed to inks or palette indices."""
    page = series.keyframe
    if page.photometric == PHOTOMETRIC.YCBCR:
        return page.compression == COMPRESSION.JPEG and page.planarconfig == 1
    # Microscopy's palettes are only display tables: the indices are the measurements.
    is_display_table = page.photometric == PHOTOMETRIC.PALETTE and series.kind in ("imagej", "ome")
    return page.photometric in _DIRECT or is_display_table


def orientation_of(page: tifffile.TiffPage) -> int:
    """The turn to apply. Georeferencing refers to the stored grid, so such a file has none."""
    return 1 if page.is_geotiff else page.tags.valueof(ORIENTATION_TAG, 1)


def decode(path: Path, limits: Limits, wanted: int | str | None = None) -> Pixels:
    with open_series(path, limits, wanted) as (series, metadata):
        page = series.keyframe
        if is_direct(series) or page.photometric in _CONVERTED:
            planes = channels_first(series.asarray().reshape(metadata.shape), metadata.axes)
            planes, alpha = _split_alpha(planes, metadata)
            pixels = Pixels(planes, alpha, metadata)
            if not is_direct(series):
                pixels = _to_rgb(pixels, page)
        else:
            pixels = _decode_with_libtiff(path, series, metadata)
        if index := metadata.native.get("mask"):
            mask = page.parent.pages[index].aspage()
            pixels = pixels._replace(mask=channels_first(mask.asarray(), mask.axes) == 0)
        orientation = orientation_of(page)
    if orientation in TRANSPOSED and (density := metadata.native["density"]):
        pixels.metadata.native["density"] = density[::-1]
    return turn_upright(pixels._replace(colour=flip_white_is_zero(pixels)), orientation)


def flip_white_is_zero(pixels: Pixels) -> np.ndarray:
    """The colour planes, inverted if the file stores white as zero. This is its own inverse."""
    colour, metadata = pixels.colour, pixels.metadata
    if metadata.native.get("photometric") != PHOTOMETRIC.MINISWHITE:
        return colour
    if colour.dtype.kind == "b":
        return ~colour
    return 2**metadata.bit_depth - 1 - colour if colour.dtype.kind == "u" else colour


@contextmanager
def _logged_faults() -> Iterator[list[str]]:
    """Keep tifffile's log off standard error, and collect what tells of lost pixels."""
    faults: list[str] = []
    thread = threading.get_ident()

    def intercept(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.thread == thread and any(sign in message for sign in _LOSS_OF_PIXELS):
            faults.append(message.partition("> ")[2] or message)
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        yield faults
    finally:
        logger.removeFilter(intercept)


@contextmanager
def _opened(path: Path, wanted: int | str | None) -> Iterator[tuple[tifffile.TiffFile, bool]]:
    """The file, and whether it shows tifffile just one OME image of its own, not its whole set."""
    as_axis = False

    def pick(names: list[str]) -> int:
        nonlocal as_axis  # tifffile can read all of Micro-Manager's positions as one stack
        as_axis = len(names) > 1 and wanted is None and file.is_mmstack
        return 0 if as_axis else _chosen(path, names, wanted)

    with tifffile.TiffFile(path) as file:
        is_ome = file.is_ome and not file.is_shaped
        xml = ome.own_image(file.ome_metadata or "", path, pick) if is_ome else None
    with tifffile.TiffFile(
        path, omexml=xml, is_mmstack=None if as_axis or not xml else False
    ) as file:
        yield file, xml is not None


def _chosen(path: Path, names: list[str], wanted: int | str | None) -> int:
    if wanted is not None and len(names) > 1:
        with warnings.catch_warnings(action="ignore"):  # no news, but the file must not be replaced
            leave_out(f"{path} holds {len(names)} images")
    return choose(path, names, wanted)


def _main_series(
    file: tifffile.TiffFile, path: Path, wanted: int | str | None
) -> tifffile.TiffPageSeries:
    """A full-size image. Pages that were appended one by one count as one stack."""
    images = [s for s in file.series if not (s.keyframe.is_reduced or s.keyframe.is_mask)]
    first, *others = images = images or file.series[:1]
    is_stack = bool(others) and first.kind != "ome" and wanted is None
    if is_stack and all(
        len(other) == 1 and (other.shape, other.dtype) == (first.shape, first.dtype)
        for other in images
    ):
        pages = [image.keyframe for image in images]
        shape, axes = (len(pages), *pages[0].shape), "I" + pages[0].axes
        return tifffile.TiffPageSeries(pages, shape, first.dtype, axes, kind="generic")
    return images[_chosen(path, [image.name for image in images], wanted)]


def _check_complete(series: tifffile.TiffPageSeries) -> None:
    for page in series:
        if page is None:
            raise ValueError("planes that the header lists are missing; is a companion file lost?")
        if len(page.dataoffsets) < math.prod(series.keyframe.chunked):
            raise ValueError("the file is damaged: it holds fewer pixels than its header claims")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > page.parent.filehandle.size:
            raise ValueError(CUT_OFF)


def _split_alpha(planes: np.ndarray, metadata: Metadata) -> tuple[np.ndarray, np.ndarray | None]:
    index = metadata.native["alpha_index"]
    return (planes, None) if index is None else (np.delete(planes, index, 0), planes[index])


def _to_rgb(pixels: Pixels, page: tifffile.TiffPage) -> Pixels:
    planes, alpha, metadata, _ = pixels
    if page.photometric == PHOTOMETRIC.SEPARATED:
        if len(planes) != 4:
            raise ValueError(f"the file has {len(planes)} inks; convert it to CMYK or RGB")
        rgb = cmyk_to_rgb(planes, metadata.icc_profile)
        metadata = replace(metadata, icc_profile=None)
    elif page.photometric == PHOTOMETRIC.CIELAB:
        if len(planes) != 3 or metadata.bit_depth != 8:
            raise ValueError("CIELAB is read only with three 8-bit channels; convert it to RGB")
        rgb, metadata = lab_to_rgb(planes), replace(metadata, icc_profile=None)
    else:
        rgb = _palette(np.asarray(page.colormap))[:, planes[0].astype(np.uint16)]
        if alpha is not None:
            alpha = (alpha * (np.iinfo(rgb.dtype).max / metadata.full_scale)).astype(rgb.dtype)
    return Pixels(rgb, alpha, _as_rgb(metadata, rgb.dtype, 3 if alpha is None else 4))


def _palette(colours: np.ndarray) -> np.ndarray:
    """A palette in 8 bits if that is all it holds; writers widen those in three ways."""
    for factor in (1, 256, 257):
        if not (colours % factor).any() and colours.max() // factor < 256:
            return (colours // factor).astype(np.uint8)
    return colours


def _decode_with_libtiff(path: Path, series: tifffile.TiffPageSeries, metadata: Metadata) -> Pixels:
    """libtiff renders the rarer colour models (subsampled YCbCr, say), in 8 bits."""
    page = series.keyframe
    if len(series) > 1 or page.bitspersample != 8 or page.extrasamples:
        model = getattr(page.photometric, "name", page.photometric)
        raise ValueError(f"this kind of {model} TIFF is not supported; convert it to RGB")
    rgba = imagecodecs.tiff_decode(path.read_bytes(), page.index, asrgb=True)
    # libtiff has flipped by the orientation, taking 5 to 8 for 1 to 4. A second flip undoes it.
    flips = (page.tags.valueof(ORIENTATION_TAG, 1) - 1) % 4 + 1
    planes = upright(channels_first(rgba[..., :3], "YXS"), flips)
    return Pixels(planes, None, _as_rgb(replace(metadata, icc_profile=None), rgba.dtype, 3))


def _as_rgb(metadata: Metadata, dtype: np.dtype, samples: int) -> Metadata:
    kept = [
        (a, n)
        for a, n in zip(metadata.axes, metadata.shape, strict=True)
        if a != channel_axis(metadata.axes)
    ]
    native = {
        "photometric": PHOTOMETRIC.RGB,
        "alpha_index": 3 if samples == 4 else None,
        "colormap": None,
        "ome": None,
    }
    return replace(
        metadata,
        dtype=dtype,
        bit_depth=8 * dtype.itemsize,
        axes="".join(axis for axis, _ in kept) + "S",
        shape=(*(n for _, n in kept), samples),
        nodata=None,
        native=metadata.native | native,
    )
