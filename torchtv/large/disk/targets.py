"""Lazy results into Zarr stores and tiled TIFF files."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np
import tifffile

from torchtv.io.codecs.tiff import writer as tiff_writer
from torchtv.io.codecs.tiff.reader import flip_white_is_zero
from torchtv.io.extras import require
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels import storage
from torchtv.io.pixels.axes import stored_order, stored_shape
from torchtv.io.pixels.levels import to_float, to_stored
from torchtv.large.disk import zarr_format

if TYPE_CHECKING:
    import dask.array as da
    import zarr

Compute = Callable[[object], None]

_TIFF_TILE = (256, 256)
_MOST_PAGE = 4096**2  # ImageJ reads no tiles, so its pages are written whole up to this size


def write(
    path: Path, format: str, result: da.Array, like: Pixels, bit_depth: int | None, compute: Compute
) -> None:
    """Store a lazy float ``(C, [D,] H, W)`` result with the alpha and metadata of ``like``."""
    da, source = require("dask.array", "large"), like.metadata
    metadata = _layout(source, format, result, like.alpha is not None, bit_depth)
    checked = metadata.dtype.kind == "u" and source.dtype.kind != "u"
    colour = _map(partial(_samples, metadata, checked), result, metadata.dtype)
    planes: Any = flip_white_is_zero(Pixels(colour, None, metadata))
    if like.alpha is not None:
        alpha = _map(partial(to_float, bit_depth=source.bit_depth), like.alpha, result.dtype)
        convert = partial(to_stored, dtype=metadata.dtype, bit_depth=metadata.bit_depth)
        alpha = _map(convert, alpha, metadata.dtype).rechunk(planes.chunks[1:])[None]
        index = metadata.native.get("alpha_index") or len(planes)
        planes = da.concatenate([planes[:index], alpha, planes[index:]]).rechunk({0: -1})
    stored: Any = stored_order(planes, metadata.axes, metadata.shape)
    stored = stored.rechunk(stored.chunksize)  # regular, so that no two tasks share a file

    def fill(array: zarr.Array) -> zarr.Array:
        compute(da.store(stored, array, lock=False, compute=False))
        return array

    if format == "zarr":
        fill(zarr_format.create(path, metadata, stored.chunksize))
        return
    # Tiles finish in any order and on any machine, but a TIFF file has one writer.
    with TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
        plain = replace(metadata, native={"options": {"zarr_format": 3, "compressors": None}})
        _write_tiff(path, fill(zarr_format.create(Path(folder), plain, stored.chunksize)), metadata)


def _layout(
    source: Metadata, format: str, result: da.Array, has_alpha: bool, bit_depth: int | None
) -> Metadata:
    """The axes, type and metadata with which to store the result."""
    dtype, depth = storage.sample_type(source, format, bit_depth, result.dtype, is_grey=False)
    like = storage.carry_over(source, format, result.shape, dtype, depth)
    if format == "tiff":
        return tiff_writer.layout(_as_stack(like), result.shape, has_alpha=has_alpha)
    channels, *rest = result.shape
    folded = (channels + has_alpha, *rest)
    axes, shape = source.axes, stored_shape(folded, source.axes, source.shape)
    native = {k: v for k, v in like.native.items() if k != "fill" or dtype == source.dtype}
    if shape is None:  # demosaicking has added channels
        axes, shape = "C" + "I" * (len(rest) - 2) + "YX", folded
        attributes = native.get("attributes", {}).items()
        native = {"attributes": {k: v for k, v in attributes if k != "_ARRAY_DIMENSIONS"}}
    return Metadata("zarr", dtype, depth, axes, shape, native=native)


def _as_stack(metadata: Metadata) -> Metadata:
    """A Zarr stack's axes as a TIFF's own, so that its dyes and times stay apart."""
    axes = metadata.axes
    if metadata.format != "zarr" or len(axes) < 3 or not axes.endswith("YX") or "S" in axes:
        return metadata
    return replace(metadata, format="tiff", native={"shaped": {}})


def _map(function: Callable[..., np.ndarray], array: da.Array, dtype: np.dtype) -> da.Array:
    return array.map_blocks(function, meta=np.empty([0] * array.ndim, dtype))


def _samples(metadata: Metadata, checked: bool, values: np.ndarray) -> np.ndarray:
    if checked:
        storage.check_unit_range(values, refuse=True)
    return storage.to_samples(values, metadata)


def _write_tiff(path: Path, array: zarr.Array, metadata: Metadata) -> None:
    options = tiff_writer.options(metadata)
    if not metadata.axes.removesuffix("S").endswith("YX"):  # such a source was in memory too
        tifffile.imwrite(path, array[...], **options)
        return
    pages = np.ndindex(metadata.shape[: metadata.axes.index("Y")])
    if options.get("imagej") and "S" not in metadata.axes and metadata.size("YX") <= _MOST_PAGE:
        options["tile"], data = None, (array[page] for page in pages)
    else:
        options["tile"] = options["tile"] or _TIFF_TILE
        data = (tile for page in pages for tile in _tiles(array, page, *options["tile"]))
    tifffile.imwrite(path, data, shape=array.shape, dtype=array.dtype, buffersize=2**23, **options)


def _tiles(
    array: zarr.Array, page: tuple[int, ...], rows: int, columns: int
) -> Iterator[np.ndarray]:
    """A page's tiles in reading order, read a few at a time."""
    height, width = array.shape[len(page) :][:2]
    step = columns * math.ceil(array.chunks[len(page) + 1] / columns)
    for top, start in itertools.product(range(0, height, rows), range(0, width, step)):
        run = array[(*page, slice(top, top + rows), slice(start, start + step))]
        for left in range(0, run.shape[1], columns):
            yield run[:, left : left + columns].copy()
