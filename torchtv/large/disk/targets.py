"""Lazy results into Zarr stores and tiled TIFF files."""

from __future__ import annotations

import itertools
import math
import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from torchtv.io.codecs.tiff import writer as tiff_writer
from torchtv.io.codecs.tiff.reader import flip_white_is_zero, open_series
from torchtv.io.errors import reading_back
from torchtv.io.extras import require
from torchtv.io.limits import UNLIMITED
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels import storage
from torchtv.io.pixels.axes import stored_order, stored_shape
from torchtv.io.pixels.levels import to_float, to_stored
from torchtv.io.pixels.loss import Loss, loss_of
from torchtv.large.disk import zarr_format

if TYPE_CHECKING:
    import dask.array as da
    import zarr

Compute = Callable[[tuple[object, ...]], tuple[np.ndarray, ...]]

_PLAIN = {"options": {"zarr_format": 3, "compressors": None}}
_TIFF_TILE = (256, 256)
_MOST_PAGE = 4096**2  # ImageJ reads no tiles, so its pages are written whole up to this size


def write(
    path: Path,
    format: str,
    result: da.Array,
    like: Pixels,
    compute: Compute,
    *,
    bit_depth: int | None,
    keep_units: bool,
) -> None:
    """Store a lazy float ``(C, [D,] H, W)`` result with the alpha, mask and metadata of ``like``.

    What integers lose is known only at the end. If it is too much, all is solved again as floats.
    """
    source = like.metadata
    asked = storage.float_depth(format, bit_depth, result.dtype) if keep_units else bit_depth
    storage.warn_of_losses(source, format, like.mask is not None)
    metadata = _layout(like, format, result, asked, keep_units)
    # Named after the scratch file, with whose remains it is cleared away after a kill.
    with TemporaryDirectory(
        prefix=f"{path.stem}-", dir=path.parent, ignore_cleanup_errors=True
    ) as folder:
        # Tiles finish in any order and on any machine, but a TIFF file has one writer.
        gathered = Path(folder, "samples")
        array, loss = _gather(gathered, format, result, like, metadata, compute)
        if storage.wants_floats(loss, metadata, format, may_change=asked is None):
            shutil.rmtree(gathered)
            metadata = _layout(like, format, result, 8 * result.dtype.itemsize, keep_units=True)
            array, _ = _gather(gathered, format, result, like, metadata, compute)
        if format == "zarr":
            gathered.rename(path)
        else:
            _write_tiff(path, array, metadata, _gather_mask(Path(folder, "mask"), like))
            with reading_back(path), open_series(path, UNLIMITED):
                pass  # which finds every tile that the header lists


def _gather(
    path: Path, format: str, result: da.Array, like: Pixels, metadata: Metadata, compute: Compute
) -> tuple[zarr.Array, Loss]:
    """Solve into a Zarr array with the samples of ``metadata``: for TIFF, a plain one."""
    lazy, source = require("dask.array", "large"), like.metadata
    checked = metadata.is_normalised and not source.is_normalised
    is_masked = like.mask is not None and metadata.nodata is None and metadata.dtype.kind in "bui"
    colour = _map(partial(_samples, metadata, checked, is_masked), result, metadata.dtype)
    planes: Any = flip_white_is_zero(Pixels(cast(np.ndarray, colour), None, metadata))
    if like.alpha is not None:
        alpha = _map(
            partial(to_float, bit_depth=source.bit_depth),
            cast("da.Array", like.alpha),
            result.dtype,
        )
        convert = partial(to_stored, dtype=metadata.dtype, bit_depth=metadata.bit_depth)
        alpha = _map(convert, alpha, metadata.dtype).rechunk(planes.chunks[1:])[None]
        index = metadata.native.get("alpha_index") or len(planes)
        planes = lazy.concatenate([planes[:index], alpha, planes[index:]]).rechunk({0: -1})
    stored: Any = stored_order(planes, metadata.axes, metadata.shape)
    layout = metadata if format == "zarr" else replace(metadata, native=_PLAIN)
    # Regular, so that no two tasks share a file.
    blocks = zarr_format.blocks_for(layout, stored.chunksize)
    array = zarr_format.create(path, layout, blocks)
    losses = result.map_blocks(
        partial(_losses, metadata),
        chunks=(*[1] * result.ndim, len(Loss._fields)),
        new_axis=result.ndim,
        meta=np.empty([0] * (result.ndim + 1)),
    )
    _, sums = compute(
        (lazy.store(stored.rechunk(blocks), array, lock=False, compute=False), losses)
    )
    return array, Loss(*sums.reshape(-1, len(Loss._fields)).sum(axis=0).tolist())


def _gather_mask(path: Path, like: Pixels) -> zarr.Array | None:
    if like.mask is None:
        return None
    da = require("dask.array", "large")
    valid = ~da.asarray(like.mask).all(axis=0)
    plain = Metadata("zarr", np.dtype(bool), 1, "YX", valid.shape, native=_PLAIN)
    array = zarr_format.create(path, plain, valid.chunksize)
    da.store(valid.rechunk(valid.chunksize), array, lock=False)
    return array


def _layout(
    pixels: Pixels, format: str, result: da.Array, bit_depth: int | None, keep_units: bool
) -> Metadata:
    """The axes, type and metadata with which to store the result."""
    source, has_alpha = pixels.metadata, pixels.alpha is not None
    dtype, depth = storage.sample_type(source, format, bit_depth, result.dtype, is_grey=False)
    like = storage.carry_over(source, format, result.shape, dtype, depth, keep_units)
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
    return replace(like, format="zarr", axes=axes, shape=shape, native=native)


def _as_stack(metadata: Metadata) -> Metadata:
    """A Zarr stack's axes as a TIFF's own, so that its dyes and times stay apart."""
    axes = metadata.axes
    if metadata.format != "zarr" or len(axes) < 3 or not axes.endswith("YX") or "S" in axes:
        return metadata
    return replace(metadata, format="tiff", native={"shaped": {}})


def _map(function: Callable[..., np.ndarray], array: da.Array, dtype: np.dtype) -> da.Array:
    return array.map_blocks(function, meta=np.empty([0] * array.ndim, dtype))


def _samples(metadata: Metadata, checked: bool, is_masked: bool, values: np.ndarray) -> np.ndarray:
    if checked:
        storage.check_unit_range(values, refuse=True)
    return storage.to_samples(np.nan_to_num(values) if is_masked else values, metadata)


def _losses(metadata: Metadata, values: np.ndarray) -> np.ndarray:
    return np.array(loss_of(values, metadata), float, ndmin=values.ndim + 1)


def _write_tiff(
    path: Path, array: zarr.Array, metadata: Metadata, valid: zarr.Array | None
) -> None:
    options = tiff_writer.options(metadata)
    if not metadata.axes.removesuffix("S").endswith("YX"):  # such a source was in memory too
        tiff_writer.save(path, np.asarray(array), options)
        return
    pages = np.ndindex(metadata.shape[: metadata.axes.index("Y")])
    if options.get("imagej") and "S" not in metadata.axes and metadata.size("YX") <= _MOST_PAGE:
        options["tile"], data = None, (np.asarray(array[page]) for page in pages)
    else:
        options["tile"] = options["tile"] or _TIFF_TILE
        data = (tile for page in pages for tile in _tiles(array, page, *options["tile"]))
    options |= {"shape": array.shape, "dtype": array.dtype, "buffersize": 2**23}
    if valid is None or options["tile"] is None:
        tiff_writer.save(path, data, options)
    else:
        tiff_writer.save(path, data, options, _tiles(valid, (), *options["tile"]), valid.shape)


def _tiles(
    array: zarr.Array, page: tuple[int, ...], rows: int, columns: int
) -> Iterator[np.ndarray]:
    """A page's tiles in reading order, read a few at a time."""
    height, width = array.shape[len(page) :][:2]
    step = columns * math.ceil(array.chunks[len(page) + 1] / columns)
    for top, start in itertools.product(range(0, height, rows), range(0, width, step)):
        index: tuple[int | slice, ...] = (*page, slice(top, top + rows), slice(start, start + step))
        run = np.asarray(array[index])
        for left in range(0, run.shape[1], columns):
            yield run[:, left : left + columns].copy()
