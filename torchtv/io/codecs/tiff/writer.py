"""Writing TIFF with the original's axes, calibration and georeferencing."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchtv.io.codecs.tiff import geotiff, ome
from torchtv.io.codecs.tiff.reader import flip_white_is_zero
from torchtv.io.codecs.tiff.tags import NODATA_TAG, TEXT_TAGS, XMP_TAG
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import stored_order, stored_shape
from torchtv.io.pixels.orientation import parse_exif

# What `Metadata.native` says about the arrangement of samples, void once that changes.
_LAYOUT_KEYS = ("photometric", "alpha_index", "colormap", "ome", "imagej", "shaped")
_Tag = tuple[int, str, int, object, bool]
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_CLASSIC_BYTES = 3.5e9  # under 2³², with room for padded tiles and for noise that inflates


def encode(path: Path, pixels: Pixels) -> None:
    colour, alpha, like, mask = pixels
    metadata = layout(like, colour.shape, has_alpha=alpha is not None)
    planes = flip_white_is_zero(pixels._replace(metadata=metadata))
    if alpha is not None:
        planes = np.insert(planes, metadata.native["alpha_index"], alpha, axis=0)
    stored = stored_order(planes, metadata.axes, metadata.shape)
    save(path, stored, options(metadata), None if mask is None else ~mask[0])


def save(
    path: Path,
    samples: np.ndarray | Iterator[np.ndarray],
    options: dict[str, Any],
    valid: np.ndarray | Iterator[np.ndarray] | None = None,
    size: tuple[int, ...] | None = None,
) -> None:
    """Write an image, and after it GDAL's mask of the valid pixels. Tiles need their ``size``."""
    page = dict(options)
    whole = {name: page.pop(name, None) for name in ("bigtiff", "byteorder", "imagej", "ome")}
    with tifffile.TiffWriter(path, **whole) as file:
        file.write(samples, **page)
        if valid is not None:
            file.write(
                valid,
                shape=size,
                dtype=bool,
                tile=page["tile"],
                compression="zlib",
                metadata=None,
                subfiletype=tifffile.FILETYPE.MASK,
                photometric=PHOTOMETRIC.MASK,
            )


def layout(like: Metadata, shape: tuple[int, ...], *, has_alpha: bool = False) -> Metadata:
    """``like`` with the axes in which to store ``(C, [D,] H, W)`` data: its own, if they fit.

    A change of height or width is taken as a zoom, and the calibration follows it.
    """
    zoom = (shape[-2] / like.size("Y"), shape[-1] / like.size("X"))
    geo = geotiff.restate_levels(like.native.get("geo", {}), like.native.get("gain", 1))
    native = like.native | {"geo": geotiff.rescale(geo, zoom)}
    if density := native.get("density"):
        native["density"] = (density[0] * zoom[0], density[1] * zoom[1])

    channels, samples = shape[0], shape[0] + has_alpha
    stored = stored_shape((samples, *shape[1:]), like.axes, like.shape)
    if like.format == "tiff" and stored is not None:
        return replace(like, shape=stored, native=native)

    native = {key: value for key, value in native.items() if key not in _LAYOUT_KEYS}
    native["photometric"] = PHOTOMETRIC.RGB if channels == 3 else PHOTOMETRIC.MINISBLACK
    native["alpha_index"] = channels if has_alpha else None
    axes = ("Z" if "Z" in like.axes else "I") * (len(shape) - 3) + "YX"
    if samples == 1:
        return replace(like, axes=axes, shape=shape[1:], native=native)
    return replace(like, axes=axes + "S", shape=(*shape[1:], samples), native=native)


def options(metadata: Metadata) -> dict[str, Any]:
    """The arguments of `tifffile.imwrite` for samples with the axes and shape of ``metadata``."""
    native, dtype = metadata.native, metadata.dtype
    result: dict[str, Any] = {
        # tifffile turns to BigTIFF by itself only for an uncompressed array.
        "bigtiff": math.prod(metadata.shape) * dtype.itemsize > _CLASSIC_BYTES,
        "byteorder": "<",
        "software": "torchtv",
        "iccprofile": metadata.icc_profile,
        "tile": native.get("tile"),
        "extratags": _extra_tags(metadata),
        **_samples(metadata),
        **_description(metadata),
    }
    if density := native.get("density"):
        result.update(resolution=density[::-1], resolutionunit=native["unit"])
    elif metadata.resolution:
        result.update(resolution=metadata.resolution[::-1], resolutionunit="inch")

    if dtype.kind == "u" and metadata.bit_depth != 8 * dtype.itemsize:
        result["bitspersample"] = metadata.bit_depth  # tifffile packs only uncompressed samples
    elif native.get("compressed") and not result.get("imagej"):
        result.update(compression="zlib", predictor=dtype.kind in "ui" and dtype.itemsize <= 4)
    return result


def _samples(metadata: Metadata) -> dict[str, object]:
    count, native = metadata.size("S"), metadata.native
    photometric = native.get("photometric", PHOTOMETRIC.RGB if count == 3 else 1)
    if photometric not in (PHOTOMETRIC.RGB, PHOTOMETRIC.MINISWHITE):
        photometric = PHOTOMETRIC.MINISBLACK
    if count == 1:
        return {"photometric": photometric}
    alpha = EXTRASAMPLE.ASSOCALPHA if metadata.premultiplied else EXTRASAMPLE.UNASSALPHA
    extras = [
        alpha if index == native.get("alpha_index") else EXTRASAMPLE.UNSPECIFIED
        for index in range(3 if photometric == PHOTOMETRIC.RGB else 1, count)
    ]
    return {
        "photometric": photometric,
        "planarconfig": "contig" if metadata.axes.endswith("S") else "separate",
        "extrasamples": extras or None,
    }


def _description(metadata: Metadata) -> dict[str, object]:
    """The arguments that name the axes, in the original's own dialect."""
    native, axes = metadata.native, metadata.axes
    if native.get("ome"):
        size = (metadata.size("Y"), metadata.size("X"))
        xml = ome.rewrite(native["ome"], size, metadata.dtype, metadata.bit_depth)
        return {"description": xml, "metadata": None, "ome": False}
    fits_imagej = metadata.dtype.name in (("uint8",) if "S" in axes else _IMAGEJ_TYPES)
    if "imagej" in native and fits_imagej:
        fields = _escaped(native["imagej"]) | {"axes": axes.replace("I", "Z")}
        if native.get("colormap") is not None and metadata.dtype == np.uint8:
            table = {"colormap": native["colormap"], "photometric": None}
            return {"imagej": True, "metadata": fields, **table}
        return {"imagej": True, "metadata": fields}
    if "imagej" in native:
        message = f"ImageJ has no such {metadata.dtype} images, so its calibration is not kept"
        warnings.warn(message, stacklevel=1)

    is_plain = "shaped" not in native and set(axes) <= set("IYXS")
    return {
        "description": native.get("description", "").encode() or None,
        "metadata": None if is_plain else native.get("shaped", {}) | {"axes": axes},
        "ome": False,
    }


def _escaped(fields: dict[str, object]) -> dict[str, object]:
    """ImageJ's description is ASCII, with Java's escapes. Info and labels have a tag apart."""

    def escape(text: str) -> str:
        return re.sub(r"[^\x00-\x7f]", lambda match: f"\\u{ord(match[0]):04X}", text)

    return {
        key: escape(value) if isinstance(value, str) and key not in ("Info", "Labels") else value
        for key, value in fields.items()
    }


def _extra_tags(metadata: Metadata) -> list[_Tag]:
    values = dict(parse_exif(metadata.exif)) | metadata.native.get("text", {})
    tags = [(code, "s", values[code]) for code in TEXT_TAGS if isinstance(values.get(code), str)]
    tags += [(code, geotiff.TAGS[code], v) for code, v in metadata.native.get("geo", {}).items()]
    if metadata.xmp:
        tags.append((XMP_TAG, "B", metadata.xmp))
    if (level := metadata.nodata_level) is not None:
        tags.append((NODATA_TAG, "s", f"{level:.17g}" if isinstance(level, float) else str(level)))

    def entry(code: int, kind: str, value: str | bytes | tuple[float, ...]) -> _Tag:
        value = value.encode() if isinstance(value, str) else value
        return code, kind, len(value) if isinstance(value, bytes) else np.size(value), value, True

    return [entry(*tag) for tag in tags]
