"""Reordering between a file's own axes and ``(C, H, W)`` or ``(C, D, H, W)``."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchtv.io.metadata import Metadata, Pixels, channel_axis


def _order(axes: str) -> list[int]:
    """Channels, stack axes, rows, columns. Depth is the last stack axis: volumes stay whole."""
    rank = {channel_axis(axes): 0, "Z": 3, "Y": 4, "X": 5}
    return sorted(range(len(axes)), key=lambda index: rank.get(axes[index], 2))


def squeezed(axes: Iterable[str], shape: Iterable[int]) -> tuple[str, tuple[int, ...]]:
    """The axes and their sizes, without those of size 1 but always with rows and columns."""
    kept = [(axis, n) for axis, n in zip(axes, shape, strict=True) if n != 1 or axis in "YX"]
    return "".join(axis for axis, _ in kept), tuple(n for _, n in kept)


def channels_first(stored: np.ndarray, axes: str) -> np.ndarray:
    """Fold an array with these axes into ``(C, H, W)``, or ``(C, D, H, W)`` if it is a stack."""
    channels = dict(zip(axes, stored.shape, strict=True)).get(channel_axis(axes), 1)
    ordered = stored.transpose(_order(axes))
    depth = (-1,) if set(axes) - {channel_axis(axes), "Y", "X"} else ()
    return ordered.reshape(channels, *depth, *ordered.shape[-2:])


def stored_order(planes: np.ndarray, axes: str, shape: tuple[int, ...]) -> np.ndarray:
    """Invert `channels_first`."""
    order = _order(axes)
    return planes.reshape([shape[index] for index in order]).transpose(np.argsort(order).tolist())


def stored_shape(
    folded: tuple[int, ...], axes: str, shape: tuple[int, ...]
) -> tuple[int, ...] | None:
    """``shape`` with the height and width of ``folded``; ``None`` if they differ in more."""
    sizes = list(zip(axes, shape, strict=True))
    channels = dict(sizes).get(channel_axis(axes), 1)
    depth = math.prod(n for axis, n in sizes if axis not in (channel_axis(axes), "Y", "X"))
    if (channels, depth) != (folded[0], math.prod(folded[1:-2])):
        return None
    return tuple({"Y": folded[-2], "X": folded[-1]}.get(axis, n) for axis, n in sizes)


def as_batch(planes: Any, metadata: Metadata, ndim: int) -> Any:
    """A tensor or array ``(C, [D,] H, W)`` as a batch of pictures, or of volumes."""
    depth = [metadata.size("Z") if "Z" in metadata.axes else planes.shape[1]] * (ndim - 2)
    return planes.reshape(len(planes), -1, *depth, *planes.shape[-2:]).swapaxes(0, 1)


def batch_keywords(metadata: Metadata, ndim: int) -> dict[str, object]:
    """What tells a task that `as_batch` gave volumes, and their spacing in pixel widths."""
    if ndim != 3:
        return {}
    if (spacing := metadata.spacing) is None or len(spacing) != 3:
        return {"ndim": 3}
    return {"ndim": 3, "spacing": tuple(step / spacing[-1] for step in spacing)}


def join_alpha(pixels: Pixels) -> np.ndarray:
    """The colour planes, followed by alpha if there is one."""
    if pixels.alpha is None:
        return pixels.colour
    return np.concatenate([pixels.colour, pixels.alpha[None]])


def check_picture(shape: tuple[int, ...], format: str) -> None:
    """Refuse data that is more than one grey or RGB picture."""
    if len(shape) != 3 or shape[0] not in (1, 3):
        raise ValueError(
            f"{format} holds one grey or RGB picture, but data has shape {shape}; "
            "write TIFF or NPY instead"
        )


def channels_last(pixels: Pixels, format: str) -> np.ndarray:
    """A grey ``(H, W)`` or interleaved ``(H, W, S)`` picture, for a format that holds no more."""
    check_picture(pixels.colour.shape, format)
    planes = join_alpha(pixels)
    return (planes[0] if len(planes) == 1 else np.moveaxis(planes, 0, -1)).copy(order="C")
