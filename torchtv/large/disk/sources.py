"""Files as lazy arrays. Each chunk opens the file for itself, so that any process can read it."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import tifffile

from torchtv.io import formats
from torchtv.io.codecs.tiff import reader as tiff
from torchtv.io.errors import omissions, reading
from torchtv.io.extras import require
from torchtv.io.limits import DEFAULT_LIMITS, UNLIMITED, Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.origin import as_written, with_origin
from torchtv.io.pixels.axes import channels_first
from torchtv.io.reader import decode
from torchtv.io.tables.auxiliary import read_mask
from torchtv.large.disk import zarr_format
from torchtv.large.tiling import Grid, spans
from torchtv.typing import ArrayLike, PathLike

if TYPE_CHECKING:
    import dask.array as da


_LARGE = 8192**2
"""From this many pixels, or twice as many samples, a TIFF file is better streamed than loaded."""

_CHUNK_SIDE, _CHUNK_PIXELS = 1024, 2**22
_MOST_REREAD = 2048  # stored chunks with a longer side, such as strips, are decoded once and shared


def suits(
    source: PathLike, target: PathLike, *, limits: Limits = DEFAULT_LIMITS, always: bool = False
) -> bool:
    """Whether to `stream` this job: either end is Zarr, or it is from a large TIFF to a TIFF.

    With ``always``, any TIFF whose samples can be read piece by piece counts as large. Without
    it, none does unless Dask and Zarr are installed.
    """
    if formats.is_zarr(Path(source)) or formats.is_zarr(Path(target)):
        return True
    if formats.named_by(target) is not formats.FORMATS["tiff"]:
        return False
    with reading(source):
        found = _open_tiff(Path(source), limits)
    can_stream = find_spec("dask") is not None and find_spec("zarr") is not None
    return found is not None and (always or (can_stream and _is_large(found[1])))


def describe(source: PathLike, *, limits: Limits = DEFAULT_LIMITS) -> Metadata:
    """The metadata of what `stream` would read. No pixel of a Zarr store or plain TIFF is read."""
    with reading(source):
        found = _open(Path(source), limits)
        return found[1] if found else decode(Path(source), limits).metadata


def open_pixels(source: PathLike, limits: Limits) -> tuple[Pixels, Callable[[Grid], Pixels]]:
    """A file's samples as Dask arrays. One that cannot be read piece by piece is loaded.

    Also returns a function that gives them for a grid of tiles. Where it can, each
    tile reads its own window, so that no chunk waits in memory for its neighbours.
    """
    da = require("dask.array", "large")
    with reading(source), omissions() as omitted:
        if (found := _open(Path(source), limits)) is None:
            colour, alpha, metadata, mask = decode(Path(source), limits)
            if metadata.sensor is not None:
                raise ValueError("a camera raw file is not streamed; demosaic it to TIFF first")
            colour = da.from_array(colour, name=False)
            alpha = None if alpha is None else da.from_array(alpha, name=False)
            mask = None if mask is None else da.from_array(mask, name=False)
            pixels = Pixels(colour, alpha, as_written(metadata), mask)
            return pixels, lambda grid: pixels
    samples, metadata = found[0], with_origin(found[1], Path(source), omitted)
    sides = zip(samples.shape, _read_chunks(samples.chunks, metadata), strict=True)
    chunks = [spans(length, side, 0) for length, side in sides]
    pixels = _lazy_pixels(samples, metadata, chunks)
    y, x = metadata.axes.index("Y"), metadata.axes.index("X")

    def reread(grid: Grid) -> Pixels:
        if max(samples.chunks[y], samples.chunks[x]) > _MOST_REREAD:
            return pixels
        windows = [{y: grid[-2], x: grid[-1]}.get(axis, own) for axis, own in enumerate(chunks)]
        return _lazy_pixels(samples, metadata, windows)

    return pixels, reread


def open_mask(mask: ArrayLike | PathLike | None, limits: Limits) -> ArrayLike | None:
    """A mask as an array: lazy, and True wherever it is not black, if it is a large file's path."""
    if not isinstance(mask, str | os.PathLike):
        return mask
    with reading(mask):
        found = _open(Path(mask), limits)
    if found is None or (found[1].format == "tiff" and not _is_large(found[1])):
        return read_mask(mask, limits=limits)
    return (open_pixels(mask, limits)[0].colour != 0).any(0)


@dataclass(frozen=True)
class _Samples:
    """A file's array, with the shape of its metadata and the chunks in which it is stored."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]

    def block(self, grid: Grid, block_id: Sequence[int] = ()) -> np.ndarray:
        """One block of an array whose chunks are the spans of `grid`."""
        pieces = [axis[index].pieces for axis, index in zip(grid, block_id, strict=True)]

        def nested(*index: slice) -> np.ndarray | list:
            if len(index) == len(pieces):
                return np.asarray(self._read(index), self.dtype)
            return [nested(*index, piece) for piece in pieces[len(index)]]

        with reading(self.path):
            return np.block(nested())

    def _read(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(zarr_format.open_array(self.path)[index])


@dataclass(frozen=True)
class _Uncompressed(_Samples):
    offset: int
    byteorder: str

    def _read(self, index: tuple[slice, ...]) -> np.ndarray:
        dtype = self.dtype.newbyteorder(self.byteorder)  # type: ignore[arg-type]
        return np.memmap(self.path, dtype, "r", self.offset, self.shape)[index]


@dataclass(frozen=True)
class _Segmented(_Samples):
    kept: tuple[bool, ...]  # which of the series' axes the metadata has

    def _read(self, index: tuple[slice, ...]) -> np.ndarray:
        zarr = require("zarr", "large")
        pieces = iter(index)
        with (  # the caller's limits were checked on the first opening
            tiff.open_series(self.path, UNLIMITED) as (series, _),
            series.aszarr(level=0) as store,
        ):
            return zarr.open(store, mode="r")[tuple(next(pieces) if k else 0 for k in self.kept)]


@dataclass(frozen=True)
class _Mask(_Samples):
    page: int

    def _read(self, index: tuple[slice, ...]) -> np.ndarray:
        with tifffile.TiffFile(self.path) as file:
            page = file.pages[self.page].aspage()
            sides = dict(zip("YX", index, strict=True))
            with page.aszarr() as store:
                valid = require("zarr", "large").open(store, mode="r")
                window = valid[tuple(sides.get(axis, slice(None)) for axis in page.axes)]
            return (channels_first(window, page.axes) == 0).all(axis=0)


def _lazy_pixels(samples: _Samples, metadata: Metadata, grid: Grid) -> Pixels:
    import dask.array as da

    planes, mask = channels_first(cast(np.ndarray, _lazy(samples, grid)), metadata.axes), None
    if page := metadata.native.get("mask"):
        sides = [grid[metadata.axes.index(axis)] for axis in "YX"]
        mask = _lazy(_Mask(samples.path, (), np.dtype(bool), (), page), sides)[None]
    if (index := metadata.native.get("alpha_index")) is None:
        return Pixels(planes, None, metadata, mask)
    return Pixels(da.delete(planes, index, 0), planes[index], metadata, mask)


def _lazy(samples: _Samples, grid: Grid) -> da.Array:
    import dask.array as da

    return da.map_blocks(
        partial(samples.block, grid),
        chunks=tuple(tuple(span.length for span in axis) for axis in grid),
        meta=np.empty([0] * len(grid), samples.dtype),
    )


def _is_large(metadata: Metadata) -> bool:
    return math.prod(metadata.shape) >= _LARGE * min(metadata.size("CS"), 2)


def _open(path: Path, limits: Limits) -> tuple[_Samples, Metadata] | None:
    if not (path.is_dir() and formats.is_zarr(path)):
        return _open_tiff(path, limits)
    folder, chunks, metadata = zarr_format.describe(path, limits)
    return _Samples(folder.absolute(), metadata.shape, metadata.dtype, chunks), metadata


def _open_tiff(path: Path, limits: Limits) -> tuple[_Samples, Metadata] | None:
    """None unless this is a TIFF whose stored samples are the upright image."""
    if formats.detect(path, limits) != "tiff" or tiff.is_camera_raw(path):
        return None
    with tiff.open_series(path, limits) as (series, metadata):
        page = series.keyframe
        kept = tuple(
            axis in "YX" or n > 1 for axis, n in zip(series.axes, series.shape, strict=True)
        )
        is_upright = tiff.orientation_of(page) == 1
        is_inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
        is_paged = metadata.axes.removesuffix("S").endswith("YX") and "Y" in series.axes
        if is_inverted or not (tiff.is_direct(series) and is_upright and is_paged):
            return None
        common = path.absolute(), metadata.shape, metadata.dtype
        if series.dataoffset is not None and page.is_final and not series.is_multifile:
            place = series.dataoffset, page.parent.byteorder
            return _Uncompressed(*common, _segment(metadata, 1, 1), *place), metadata
        sides = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, None)
        return _Segmented(*common, _segment(metadata, *sides), kept), metadata


def _segment(metadata: Metadata, rows: int, columns: int | None) -> tuple[int, ...]:
    sides = {"Y": rows, "X": columns or metadata.size("X"), "S": metadata.size("S")}
    return tuple(sides.get(axis, 1) for axis in metadata.axes)


def _read_chunks(stored: tuple[int, ...], metadata: Metadata) -> tuple[int, ...]:
    """Whole stored chunks, merged to a few million pixels."""
    chunks, y, x = list(stored), metadata.axes.index("Y"), metadata.axes.index("X")
    chunks[x] *= max(_CHUNK_SIDE // chunks[x], 1)
    chunks[y] *= max(min(_CHUNK_SIDE, _CHUNK_PIXELS // chunks[x]) // chunks[y], 1)
    return tuple(chunks)
