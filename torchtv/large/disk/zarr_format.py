"""Zarr arrays of format 2 and 3, and the full-size level of OME-Zarr images."""

from __future__ import annotations

import base64
import copy
import math
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtv.io.codecs.npy import guess_axes
from torchtv.io.errors import leave_out
from torchtv.io.extras import require
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata
from torchtv.io.pixels.levels import as_nodata
from torchtv.io.units import in_last_unit, micrometres

if TYPE_CHECKING:
    import zarr

Attributes = dict[str, Any]  # JSON

_NAMES = {
    "T": ("t", "time"),
    "C": ("c", "channel", "band"),
    "S": ("s", "sample"),
    "I": ("i",),
    "Z": ("z",),
    "Y": ("y", "row", "lat", "latitude"),
    "X": ("x", "column", "lon", "longitude"),
}
_LETTERS = {name: letter for letter, names in _NAMES.items() for name in names}
_XARRAY_NAMES, _FILL = "_ARRAY_DIMENSIONS", "_FillValue"


def open_array(path: Path) -> zarr.Array:
    return require("zarr", "large").open_array(path, mode="r")


def describe(path: Path, limits: Limits) -> tuple[Path, tuple[int, ...], Metadata]:
    """The folder of a store's image, its chunks and its metadata."""
    zarr = require("zarr", "large")
    try:
        array = node = zarr.open(path, mode="r")
    except FileNotFoundError:
        raise ValueError("the folder holds no Zarr array") from None
    group, level = None, ""
    if isinstance(node, zarr.Group):
        group, pyramid = _full_size_only(dict(node.attrs), sorted(node.array_keys()))
        level = pyramid["datasets"][0]["path"]
        array = node[level]
        levels = node.attrs.get("ome", node.attrs)["multiscales"][0]["datasets"]
        if others := sorted(set(node.keys()) - {each["path"].partition("/")[0] for each in levels}):
            leave_out(f"{path} also holds {', '.join(others)}, which the result does not")
        names = [a["name"] if isinstance(a, dict) else a for a in pyramid.get("axes", "tczyx")]
    else:
        names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(_XARRAY_NAMES)
    dtype = np.dtype(array.dtype).newbyteorder("=")
    codecs = (*array.filters, *array.compressors)
    if dtype.kind not in "buifc" or any("pickle" in repr(codec).lower() for codec in codecs):
        raise ValueError(f"the array must hold plain numbers, not {dtype} or pickles")

    axes = _axes(names, array.shape)
    bits = 1 if dtype.kind == "b" else 8 * dtype.itemsize
    spacing, unit = _spacing(pyramid, axes) if group else (None, None)
    stated = None if group else _stated_nodata(array)
    native = {
        "group": group,
        "level": level,
        "attributes": dict(array.attrs),
        "names": getattr(array.metadata, "dimension_names", None),
        "chunks": array.chunks,
        "shards": array.shards,
        "fill": array.fill_value,
        "options": _options(array),
    }
    nodata = None if stated is None else as_nodata(stated, dtype, bits)
    metadata = Metadata(
        "zarr",
        dtype,
        bits,
        axes,
        array.shape,
        spacing=spacing,
        unit=unit,
        nodata=nodata,
        native=native,
    )
    channels = metadata.size("CS")
    limits.check_shape(math.prod(array.shape) // max(channels, 1), channels=channels)
    return path / level, array.chunks, metadata


def blocks_for(metadata: Metadata, chunks: tuple[int, ...]) -> tuple[int, ...]:
    """Sides near ``chunks`` in which to write, such that no two tasks share a shard."""
    shards = metadata.native.get("shards") or chunks
    return tuple(shard * max(side // shard, 1) for side, shard in zip(chunks, shards, strict=True))


def create(path: Path, metadata: Metadata, chunks: tuple[int, ...]) -> zarr.Array:
    """An empty array like ``metadata``'s, which tasks can fill at once in blocks of ``chunks``."""
    zarr, native = require("zarr", "large"), metadata.native
    options = native.get("options", {"zarr_format": 3})
    if native.get("group") is not None:
        zarr.create_group(path, attributes=native["group"], zarr_format=options["zarr_format"])
    own = native.get("chunks", chunks)
    sizes = zip(chunks, own, metadata.shape, strict=True)
    fits = all(block % side == 0 or block >= length for block, side, length in sizes)
    return zarr.create_array(
        path,
        name=native.get("level") or None,
        shape=metadata.shape,
        dtype=metadata.dtype,
        chunks=own if fits else chunks,
        shards=native.get("shards"),
        fill_value=native.get("fill", metadata.nodata_level or 0),
        attributes=_restated(native.get("attributes", {}), metadata, options["zarr_format"]),
        dimension_names=native.get("names", list(metadata.axes.lower())),
        **options,
    )


def _spacing(pyramid: Attributes, axes: str) -> tuple[tuple[float, ...] | None, str | None]:
    """The product of the level's scale and that of all levels, in the unit of the columns."""
    holders = (pyramid["datasets"][0], pyramid)
    steps = [step for holder in holders for step in holder.get("coordinateTransformations") or ()]
    if not (scales := [step["scale"] for step in steps if "scale" in step]):
        return None, None
    spatial = [axes.index(axis) for axis in "ZYX" if axis in axes]
    described = dict(enumerate(a for a in pyramid.get("axes", ()) if isinstance(a, dict)))
    units = [described.get(index, {}).get("unit") for index in spatial]
    spacing = in_last_unit(np.abs(np.prod(scales, axis=0, dtype=float))[spatial].tolist(), units)
    return spacing, units[-1] if micrometres(units[-1]) else None


def _stated_nodata(array: zarr.Array) -> float | None:
    """The CF conventions' mark of missing samples, where xarray puts it.

    In format 2 that is the array's own fill value. Format 3 must have one, so there it is an
    attribute, with a float in base 64.
    """
    value = array.attrs.get(_FILL, array.attrs.get("missing_value"))
    if value is None and array.metadata.zarr_format == 2 and _XARRAY_NAMES in array.attrs:
        value = array.metadata.fill_value
    if isinstance(value, str) and value.endswith("="):
        return struct.unpack("<d", base64.b64decode(value))[0]
    return float(value) if isinstance(value, str | int | float | np.integer | np.floating) else None


def _restated(attributes: Attributes, metadata: Metadata, version: int) -> Attributes:
    """The attributes that speak of stored numbers, for those of ``metadata``."""
    attributes, level = dict(attributes), metadata.nodata_level
    gain = metadata.native.get("gain", 1)
    if gain != 1 and attributes.keys() & {"scale_factor", "add_offset"}:
        attributes["scale_factor"] = attributes.get("scale_factor", 1) / gain
    if level is None or "fill" in metadata.native:
        return attributes
    level = metadata.dtype.type(level).real.item()  # readers may compare in a wider type
    if "missing_value" in attributes:
        attributes["missing_value"] = level
    if version == 3 and metadata.dtype.kind == "f":
        attributes[_FILL] = base64.b64encode(struct.pack("<d", level)).decode()
    elif version == 3 or _FILL in attributes:
        attributes[_FILL] = level
    return attributes


def _options(array: zarr.Array) -> dict[str, object]:
    """The arguments of `zarr.create_array` that store another array in the same manner."""
    options: dict[str, object] = {
        "zarr_format": array.metadata.zarr_format,
        "compressors": array.compressors,
    }
    if array.metadata.zarr_format == 2:  # OME-Zarr 0.4 demands nested chunks
        separator = array.metadata.dimension_separator
        options["chunk_key_encoding"] = {"name": "v2", "separator": separator}
    return options


def _full_size_only(attributes: Attributes, arrays: list[str]) -> tuple[Attributes, Attributes]:
    """A group's attributes without its smaller levels, and their entry for the image."""
    attributes = copy.deepcopy(attributes)
    holder = attributes.get("ome", attributes)
    if not holder.get("multiscales"):
        raise ValueError(
            "this Zarr group is no OME-Zarr image; give the path of an array within it"
            + (f": {', '.join(arrays)}" if arrays else "")
        )
    del holder["multiscales"][1:], holder["multiscales"][0]["datasets"][1:]
    return attributes, holder["multiscales"][0]


def _axes(names: Sequence[str | None] | None, shape: tuple[int, ...]) -> str:
    """A letter for each axis: by name if rows and columns are named, and else by the shape."""
    letters = "".join(_LETTERS.get(str(name).lower(), "Q") for name in names or ())
    if len(letters) == len(shape) and letters.count("Y") == letters.count("X") == 1:
        return letters
    return "TCZYX" if len(shape) == 5 else guess_axes(shape)
