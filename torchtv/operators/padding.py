"""Continuing an image past its edges, by any amount, and the adjoint of that."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchtv.operators.grid import embed, window

Margins = Sequence[tuple[int, int]]
"""Pixels before and after, for each of the last axes."""


def _sources(size: int, margin: tuple[int, int], mode: str, device: torch.device) -> Tensor:
    index = torch.arange(-margin[0], size + margin[1], device=device)
    if mode == "periodic":
        return index % size
    if mode == "replicate":
        return index.clamp(0, size - 1)
    index = index % (2 * size)  # reflect: the edge pixel repeats, as in scipy.ndimage
    return torch.minimum(index, 2 * size - 1 - index)


def pad(x: Tensor, margins: Margins, mode: str) -> Tensor:
    """Extend the last axes; `mode` is "periodic", "reflect", "replicate" or "zero"."""
    if mode == "zero":
        sizes = [n + sum(m) for n, m in zip(x.shape[-len(margins) :], margins, strict=True)]
        return embed(x, [before for before, _ in margins], sizes)
    for axis, margin in enumerate(margins, start=-len(margins)):
        x = x.index_select(axis, _sources(x.shape[axis], margin, mode, x.device))
    return x


def fold(y: Tensor, margins: Margins, mode: str) -> Tensor:
    """The adjoint of `pad`: each outer pixel is added to the one that it was copied from."""
    sizes = [n - sum(m) for n, m in zip(y.shape[-len(margins) :], margins, strict=True)]
    if mode == "zero":
        return window(y, [before for before, _ in margins], sizes)
    for axis, margin in enumerate(margins, start=-len(margins)):
        shape = list(y.shape)
        shape[axis] = sizes[axis]
        y = y.new_zeros(shape).index_add(axis, _sources(sizes[axis], margin, mode, y.device), y)
    return y


def pad_with_ramps(x: Tensor, margins: Margins) -> Tensor:
    """Extend the last axes by ramps from each edge to the opposite one, so that no seam is left."""
    for axis, (before, after) in enumerate(margins, start=-len(margins)):
        first, last = x.narrow(axis, 0, 1), x.narrow(axis, -1, 1)
        ramp = torch.linspace(0, 1, before + after + 2, device=x.device)[1:-1].to(x)
        bridge = last.lerp(first, ramp.reshape(-1, *[1] * (-1 - axis)))
        x = torch.cat([x, bridge], axis).roll(before, axis)
    return x


def dilate(x: Tensor, radius: int = 1, ndim: int = 2) -> Tensor:
    """The maximum within `radius` samples along the last axes, of marks or of values from 0 up."""
    x = pad(x, [(radius, radius)] * ndim, "zero")
    for axis in range(x.ndim - ndim, x.ndim):
        x = reduce(torch.maximum, x.unfold(axis, 2 * radius + 1, 1).unbind(-1))
    return x
