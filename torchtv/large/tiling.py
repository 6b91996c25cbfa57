"""Apply a function to the overlapping tiles of tensors, or lazily to those of Dask arrays.

Arrays are `(B, C, *size)`. A tile is one image's core and the overlap around it: its window.
"""

import numbers
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

SIDES = {1: 2**20, 2: 1024, 3: 128}
"""The default side of a tile's core, by the number of axes."""

LEAST_SIDE = 8


@dataclass(frozen=True)
class Tiles:
    """How to cut an image; `tile=512` is short for `Tiles(512)`.

    Attributes:
        size: The side of a tile without its overlap. By default 1024, and 128 for volumes.
        overlap: The samples added on each side. By default, what the problem needs.
        device: Where each tile is solved, if not where the image is.
    """

    size: int | None = None
    overlap: int | None = None
    device: torch.device | str | None = None

    def __post_init__(self) -> None:
        for name, value, least in (("tile", self.size, LEAST_SIDE), ("overlap", self.overlap, 0)):
            if value is not None and not (isinstance(value, numbers.Integral) and value >= least):
                raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}")


@dataclass(frozen=True)
class Span:
    """A tile along one axis.

    Attributes:
        pieces: The ranges of the axis that make up the window, in order; two if it wraps around.
        core: The part of the window that is kept.
        cuts: The places in the window where the image goes on but the window does not.
        place: Where the core lies in the image.
    """

    pieces: tuple[slice, ...]
    core: slice
    cuts: tuple[int, ...]
    place: slice

    @property
    def length(self) -> int:
        return sum(piece.stop - piece.start for piece in self.pieces)


Grid = Sequence[Sequence[Span]]
"""The spans of each spatial axis."""


@dataclass(frozen=True, kw_only=True)
class FileTiles(Tiles):
    """The tiles of an image that is streamed from disk.

    Attributes:
        reread: Gives the image with a grid's windows side by side, which is cheaper to read so.
        has_voids: Whether the file marks samples as missing. They are NaN in the image.
    """

    reread: Callable[[Grid], Any]
    has_voids: bool


def spans(length: int, side: int, overlap: int, period: int = 1, wrap: bool = False) -> list[Span]:
    """Cut an axis into cores of `side`. Every sample keeps its position modulo `period`."""

    def down(place: int) -> int:
        return place // period * period

    def span(start: int, stop: int) -> Span:
        low, high, own = down(start - overlap), -down(-stop - overlap), slice(start, stop)
        if not wrap or (low >= 0 and high <= length):
            low, high = max(low, 0), min(high, length)
            ends = [(0, low > 0), (high - low, high < length)]
            cuts = tuple(
                place for place, is_cut in ends if is_cut or (wrap and high - low < length)
            )
            return Span((slice(low, high),), slice(start - low, stop - low), cuts, own)
        # The image's two edges stay the window's edges, and its middle is left out.
        head, tail = (high, down(length + low)) if low < 0 else (-down(length - high), low)
        if head >= tail:
            return Span((slice(0, length),), own, (), own)
        shift = 0 if low < 0 else tail - head
        return Span(
            (slice(0, head), slice(tail, length)), slice(start - shift, stop - shift), (head,), own
        )

    return [span(start, min(start + side, length)) for start in range(0, length, side)]


def is_lazy(array: Any) -> bool:
    """Whether this is a Dask array. Dask is not imported to find out."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(array, getattr(module, "Array", ()))


def gather(array: Any, pieces: Sequence[Sequence[slice]]) -> Any:
    """The given ranges of each spatial axis, joined."""
    for axis, ranges in enumerate(pieces, 2):
        parts = [array[(*[slice(None)] * axis, piece)] for piece in ranges]
        array = parts[0] if len(parts) == 1 else _join(parts, axis)
    return array


def map_tiles(function: Callable[..., Any], arrays: Sequence[Any], grid: Grid) -> Any:
    """An array `(B, 1, *counts)` of the objects `function(image_index, spans, *windows)`.

    It is a Dask array if the inputs are, and each tile is then one task.
    """
    shape = (len(arrays[0]), 1, *map(len, grid))
    call = partial(_call, function, grid)
    if is_lazy(arrays[0]):
        import dask.array as da

        windows = [_lazy_windows(array, grid) for array in arrays]
        chunks = tuple((1,) * count for count in shape)
        return da.map_blocks(call, *windows, chunks=chunks, meta=_meta(shape, object))
    results = np.empty(shape, object)
    for place in np.ndindex(shape):
        pieces = [span.pieces for span in _spans_at(grid, place)]
        windows = [gather(array[place[0], None], pieces) for array in arrays]
        results[place] = call(*windows, block_id=place).item()
    return results


def stitch(tiles: Any, pick: Callable[[Any], Tensor], grid: Grid, like: Tensor) -> Any:
    """Join the cores `pick(tile)`, which have the channels and type of `like`, into a batch."""
    if not is_lazy(tiles):
        return _join_all(tiles, pick, 0)
    sides = [tuple(span.core.stop - span.core.start for span in axis) for axis in grid]
    return tiles.map_blocks(
        partial(_pick_array, pick),
        chunks=(tiles.chunks[0], (like.shape[1],), *sides),
        meta=_meta(like.shape, like.numpy(force=True).dtype),
    )


def _call(function: Callable[..., Any], grid: Grid, *windows: Any, block_id: Any = None) -> Any:
    box = np.empty([1] * len(block_id), object)
    box[(0,) * box.ndim] = function(block_id[0], _spans_at(grid, block_id), *windows)
    return box


def _spans_at(grid: Grid, place: Sequence[int]) -> list[Span]:
    return [axis[index] for axis, index in zip(grid, place[2:], strict=True)]


def _lazy_windows(array: Any, grid: Grid) -> Any:
    """An array whose chunks are the windows. An axis that has their total length is cut already."""
    sides = [tuple(span.length for span in axis) for axis in grid]
    pieces = [
        [slice(None)] if sum(own) == length else [piece for span in axis for piece in span.pieces]
        for axis, own, length in zip(grid, sides, array.shape[2:], strict=True)
    ]
    return gather(array, pieces).rechunk((1, -1, *sides), method="tasks", threshold=sys.maxsize)


def _join(parts: list[Any], axis: int) -> Any:
    return torch.cat(parts, axis) if isinstance(parts[0], Tensor) else np.concatenate(parts, axis)


def _join_all(tiles: Any, pick: Callable[[Any], Tensor], axis: int) -> Tensor:
    parts = [_join_all(t, pick, axis + 1) if tiles.ndim > 1 else pick(t) for t in tiles]
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def _pick_array(pick: Callable[[Any], Tensor], box: Any) -> Any:
    return pick(box.item()).numpy(force=True)


def _meta(shape: Sequence[int], dtype: Any) -> Any:
    return np.empty([0] * len(shape), dtype)
