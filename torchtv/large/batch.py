"""A call's image and maps as `(B, C, *size)` arrays, in memory or in Dask, and the way back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import as_tensor
from torchtv.calls.arrays import Layout, take_image
from torchtv.calls.job import WeightRule
from torchtv.large.tiling import is_lazy
from torchtv.operators.base import check_broadcast

_MAPS = ("mask", "weight", "confidence", "mu")


@dataclass(frozen=True)
class Batch:
    """A task's arguments, sorted by whether they are cut with the image.

    Attributes:
        arrays: "image", then each keyword that is a map of it.
        keywords: Each image's other keywords.
    """

    arrays: dict[str, Any]
    keywords: list[dict[str, Any]]
    layout: Layout

    @property
    def size(self) -> tuple[int, ...]:
        return tuple(self.arrays["image"].shape[2:])

    def give(self, result: Any) -> Any:
        """A `(B, C, *size)` result, in the input's container and layout."""
        layout = self.layout
        if not is_lazy(result):
            return layout.give(result)
        if layout.leading < 2:
            result = result[0, 0] if layout.leading == 0 and result.shape[1] == 1 else result[0]
        if layout.channel_axis is not None:
            return np.moveaxis(result, -layout.ndim - 1, layout.channel_axis)
        return np.moveaxis(result, 0, -1) if result.ndim > layout.leading + layout.ndim else result


def take_batch(image: Any, keywords: dict[str, Any]) -> Batch:
    """Sort the arguments of `task(image, **keywords)`. No Dask array is computed."""
    ndim, channel_axis = keywords.get("ndim", 2), keywords.get("channel_axis")
    if is_lazy(image):
        data, layout = _take_lazy(image, ndim, channel_axis)
    else:
        data, layout = take_image(image, "image", ndim, channel_axis, allow_nan=True)
    arrays, count = {"image": data}, len(data)
    own = [keywords | {"channel_axis": 1} for _ in range(count)]
    for name, value in keywords.items():
        if name in _MAPS and not isinstance(value, str | WeightRule | None):
            value = _take_map(value, name, data, layout)
            if max(value.shape[2:]) > 1:
                arrays[name] = _spread(value, data)
            values = value if name not in arrays else [None]
        elif name in ("sigma", "gain") and value is not None:
            values = as_tensor(value, name).flatten()
        elif name == "psf" and value is not None:
            values = as_tensor(value, name)
            values = values if values.ndim == data.ndim else values[None]
        else:
            continue
        if len(values) not in (1, count):
            raise ValueError(f"{name} is given for {len(values)} images, but there are {count}")
        for index in range(count):
            own[index][name] = values[index % len(values)]
    return Batch(arrays, own, layout)


def _take_lazy(image: Any, ndim: int, channel_axis: int | None) -> tuple[Any, Layout]:
    if np.isnan(image.shape).any():
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first")
    # The layout depends only on which axes are longer than four.
    likeness = np.zeros([min(length, 5) for length in image.shape], image.dtype)
    layout = take_image(likeness, "image", ndim, channel_axis)[1]
    return _channels_first(image, layout)[(None,) * (2 - layout.leading)], layout


def _channels_first(array: Any, layout: Layout) -> Any:
    if layout.channel_axis is None or array.ndim != layout.leading + layout.ndim:
        return array
    return np.moveaxis(array, layout.channel_axis, -layout.ndim - 1)


def _take_map(value: Any, name: str, data: Any, layout: Layout) -> Any:
    """`value` with as many axes as `data`."""
    if is_lazy(value) and is_lazy(data):
        value = _channels_first(value, layout)
    else:
        value = layout.take_map(as_tensor(value, name), name)
    if name != "mask" and tuple(value.shape) == (len(data),):
        value = value.reshape(-1, *[1] * (data.ndim - 1))
    check_broadcast(f"{name} of shape", value.shape, data.shape)
    return value[(None,) * (data.ndim - value.ndim)]


def _spread(value: Any, data: Any) -> Any:
    """A map with the batch and size of `data`, in its container, and without a copy."""
    shape = (len(data), value.shape[1], *data.shape[2:])
    if isinstance(data, Tensor):
        return torch.broadcast_to(value, shape)
    import dask.array as da

    if isinstance(value, Tensor):
        chunks = [-1, -1, *data.chunksize[2:]]
        value = da.from_array(value.numpy(force=True), tuple(chunks), name=False)
    own = zip(value.shape, value.chunks, shape, data.chunksize, strict=True)
    return da.broadcast_to(value, shape, tuple(c if n == to else side for n, c, to, side in own))
