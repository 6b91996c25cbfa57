"""Writing TIFF with the original's axes, calibration and georeferencing."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from torchtv.io import streams
from torchtv.io.codecs.tiff import geotiff, imagej, ome
from torchtv.io.codecs.tiff.reader import flip_white_is_zero
from torchtv.io.codecs.tiff.tags import NODATA_TAG, TEXT_TAGS, XMP_TAG
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import stored_order, stored_shape
from torchtv.io.pixels.orientation import parse_exif
from torchtv.io.pixels.revision import Revision, basis_of_value
from torchtv.io.units import micrometres

# What `Metadata.native` says about the arrangement of samples, void once that changes.
_LAYOUT_KEYS = ("photometric", "alpha_index", "colormap", "ome", "imagej", "shaped")
_Tag = tuple[int, str | int, int, object, bool]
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
    with streams.created(path) as stream, tifffile.TiffWriter(stream, **whole) as file:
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
    folded = (shape[0] + has_alpha, *shape[1:])
    revision = Revision.of(like, folded, like.native.get("gain", 1))
    stored = stored_shape(folded, like.axes, like.shape)
    if like.format == "tiff" and stored is not None:
        target = _with_planar_dyes(replace(like, shape=stored))
    else:
        target = _rearranged(like, shape, has_alpha)
    native = _revised(like, target, revision)
    revision.warn()
    return replace(target, native=native)


def _rearranged(like: Metadata, shape: tuple[int, ...], has_alpha: bool) -> Metadata:
    channels, samples = shape[0], shape[0] + has_alpha
    native = {key: value for key, value in like.native.items() if key not in _LAYOUT_KEYS}
    native["photometric"] = PHOTOMETRIC.RGB if channels == 3 else PHOTOMETRIC.MINISBLACK
    native["alpha_index"] = channels if has_alpha else None
    axes = ("Z" if "Z" in like.axes else "I") * (len(shape) - 3) + "YX"
    if samples == 1:
        return replace(like, axes=axes, shape=shape[1:], native=native)
    return replace(like, axes=axes + "S", shape=(*shape[1:], samples), native=native)


def _with_planar_dyes(like: Metadata) -> Metadata:
    """ImageJ opens dyes that are stored as colours only if they are three, of 16 bits."""
    if "imagej" not in like.native or not like.axes.endswith("C") or _is_rgb48(like):
        return like
    *stack, rows, columns, dyes = like.shape
    return replace(like, axes=like.axes[:-3] + "CYX", shape=(*stack, dyes, rows, columns))


def _is_rgb48(like: Metadata) -> bool:
    is_interleaved = "imagej" in like.native and like.axes == "YXC"
    return is_interleaved and like.shape[-1] == 3 and like.dtype == np.uint16


def _revised(like: Metadata, target: Metadata, revision: Revision) -> dict[str, Any]:
    """The source's tags, for the target's samples."""
    native, size = dict(target.native), (target.size("Y"), target.size("X"))
    native["geo"] = geotiff.revised(native.get("geo", {}), revision, target.size("CS"))
    if density := native.get("density"):
        native["density"] = (density[0] * revision.zoom[0], density[1] * revision.zoom[1])
    if native.get("ome"):
        native["ome"] = ome.rewrite(native["ome"], size, target.dtype, target.bit_depth, revision)
    if "imagej" in native:
        native["imagej"] = imagej.revised(native["imagej"], revision, target.dtype)
    if "shaped" in native:
        fields = native["shaped"].items()
        native["shaped"] = {k: v for k, v in fields if revision.holds(k, basis_of_value(v))}
    if not revision.holds("the description", basis_of_value(native.get("description"))):
        del native["description"]
    has_ome = like.native.get("ome") or like.native.get("unfit_ome")
    is_imagej = "imagej" in native and _fits_imagej(target)
    if has_ome and not native.get("ome"):
        revision.drop("the OME-XML, but for the voxel size")
    elif "imagej" in like.native and not is_imagej:
        revision.drop("ImageJ's settings, but for the voxel size")
    if (has_ome or "imagej" in like.native) and not (is_imagej or native.get("ome")):
        native["voxel"] = _voxel(like, revision.zoom, has_z=like.size("Z") == target.size("Z"))
    for name in native.get("foreign", ()):
        revision.drop(name)
    return native


def _voxel(like: Metadata, zoom: tuple[float, float], has_z: bool) -> dict[str, float]:
    """The spacing, as OME states it."""
    if not (like.spacing and (unit := micrometres(like.unit))):
        return {}
    axes = zip("XY" + "Z" * has_z, like.spacing[::-1], (*zoom[::-1], 1), strict=False)
    return {f"PhysicalSize{axis}": unit * step / factor for axis, step, factor in axes}


def _fits_imagej(metadata: Metadata) -> bool:
    return metadata.dtype.name in (("uint8",) if "S" in metadata.axes else _IMAGEJ_TYPES)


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
        return {"description": native["ome"], "metadata": None, "ome": False}
    if _is_rgb48(metadata):  # tifffile writes ImageJ's colours only in 8 bits
        text = imagej.description(native["imagej"])
        return {"description": text, "metadata": None, "ome": False, "photometric": PHOTOMETRIC.RGB}
    if "imagej" in native and _fits_imagej(metadata):
        fields = imagej.escaped(native["imagej"]) | {"axes": axes.replace("I", "Z")}
        if native.get("colormap") is not None and metadata.dtype == np.uint8:
            table = {"colormap": native["colormap"], "photometric": None}
            return {"imagej": True, "metadata": fields, **table}
        return {"imagej": True, "metadata": fields}
    if native.get("voxel"):
        return {"ome": True, "metadata": native["voxel"] | {"axes": axes.replace("I", "T")}}

    is_plain = "shaped" not in native and set(axes) <= set("IYXS")
    return {
        "description": native.get("description", "").encode() or None,
        "metadata": None if is_plain else native.get("shaped", {}) | {"axes": axes},
        "ome": False,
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

    notes = metadata.native["imagej"] if _is_rgb48(metadata) else {}
    return [*(entry(*tag) for tag in tags), *tifffile.imagej_metadata_tag(notes, "<")]
