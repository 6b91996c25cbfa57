"""An image that is to be solved in tiles, in memory or in Dask, and the way back."""

import math
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import as_tensor
from torchtv.calls.arrays import Layout, take_image
from torchtv.calls.options import Options
from torchtv.large.tiling import Tiles, is_lazy
from torchtv.operators.base import check_broadcast

_LARGE = 2**22  # pixels


@dataclass(frozen=True, kw_only=True)
class TiledLayout(Layout):
    """The layout of an image that is cut into `tiles`. Its data and maps may be Dask arrays.

    Attributes:
        data: The image as `(B, C, *size)`.
        name: What the caller calls it.
        has_holes: Whether its missing samples are holes, which must be filled as in a whole solve.
    """

    tiles: Tiles
    data: Tensor
    name: str
    has_holes: bool = False

    def give(self, batch: Any) -> Any:
        if not is_lazy(batch):
            return super().give(batch)
        if self.leading < 2:
            batch = batch[0, 0] if self.leading == 0 and batch.shape[1] == 1 else batch[0]
        if self.channel_axis is not None:
            return np.moveaxis(batch, -self.ndim - 1, self.channel_axis)
        return np.moveaxis(batch, 0, -1) if batch.ndim > self.leading + self.ndim else batch

    def take_map(self, value: Any, name: str) -> Any:
        """With all the axes of the data. A map that varies in space is spread over the image."""
        data = self.data
        if value is None:
            return None
        if is_lazy(value) and is_lazy(data):
            value = _channels_first(value, self)
        else:
            value = super().take_map(as_tensor(value, name), name)
        if name != "mask" and tuple(value.shape) == (len(data),):
            value = value.reshape(-1, *[1] * (data.ndim - 1))
        value = value[(None,) * max(data.ndim - value.ndim, 0)]
        channels = value.shape[1] if name == "init" else data.shape[1]  # a mosaic's result has more
        check_broadcast(f"{name} of shape", value.shape, (len(data), channels, *data.shape[2:]))
        return _spread(value, data) if name == "mask" or is_map(value) else value

    def take_result(self, value: Any, name: str) -> Any:
        if not (is_lazy(value) and is_lazy(self.data)):
            return super().take_result(value, name)
        has_more = self.leading == 0 and np.ndim(value) > self.ndim
        return self.take_map(np.moveaxis(value, -1, 0) if has_more else value, name)


def is_map(value: object) -> TypeGuard[Tensor]:
    """Whether a value that `TiledLayout.take_map` gave must be cut with the image."""
    return max(getattr(value, "shape", ())[2:], default=1) > 1


def is_large(image: object) -> bool:
    """Whether a picture has so many pixels that tiles serve better, and no gradient is wanted."""
    pixels = math.prod(sorted(getattr(image, "shape", ()))[-2:])
    return pixels > _LARGE and not getattr(image, "requires_grad", False)


def take_tileable(
    image: Any, name: str, options: Options, tile: Tiles | int | None, *, has_holes: bool = False
) -> tuple[Tensor, Layout]:
    """`take_image`, for a task that can be solved in tiles. No Dask array is computed."""
    arrangement = options.ndim, options.channel_axis
    tiles = tile if isinstance(tile, Tiles) else Tiles(tile)
    if is_lazy(image) and np.isnan(image.shape).any():
        raise ValueError(f"{name} has chunks of unknown size; call its compute_chunk_sizes() first")
    if is_lazy(image) and image.size:
        # The layout depends only on which axes are longer than four.
        likeness = np.zeros([min(length, 5) for length in image.shape], image.dtype)
        layout = take_image(likeness, name, *arrangement)[1]
        data = _channels_first(image, layout)[(None,) * (2 - layout.leading)]
    else:
        data, layout = take_image(image, name, *arrangement, allow_nan=True)
        if tile is None or len(data) == 0:
            return data, layout
    return data, TiledLayout(**vars(layout), tiles=tiles, data=data, name=name, has_holes=has_holes)


def _channels_first(array: Any, layout: Layout) -> Any:
    if layout.channel_axis is None or array.ndim != layout.leading + layout.ndim:
        return array
    return np.moveaxis(array, layout.channel_axis, -layout.ndim - 1)


def _spread(value: Any, data: Any) -> Any:
    """A map with the batch and size of `data`, in its container, and without a copy."""
    shape = (len(data), value.shape[1], *data.shape[2:])
    if isinstance(data, Tensor):
        return torch.broadcast_to(as_tensor(value, "map"), shape)
    import dask.array as da

    if isinstance(value, Tensor):
        chunks = [-1, -1, *data.chunksize[2:]]
        value = da.from_array(value.numpy(force=True), tuple(chunks), name=False)
    own = zip(value.shape, value.chunks, shape, data.chunksize, strict=True)
    return da.broadcast_to(value, shape, tuple(c if n == to else side for n, c, to, side in own))
