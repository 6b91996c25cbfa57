"""Small filters and look-ups on `(..., h, w)` tensors, whose edges are replicated."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

BINOMIAL = (1, 4, 6, 4, 1)  # a Gaussian of one pixel


def smoothed(x: Tensor, taps: Sequence[float]) -> Tensor:
    """The weighted mean under these taps, along both axes."""
    reach, total = len(taps) // 2, sum(taps)
    result = _padded(x, reach)
    for axis in (-2, -1):
        source, size = result, x.shape[axis]
        result = source.narrow(axis, 0, size) * (taps[0] / total)
        for at, tap in enumerate(taps[1:], 1):
            result.add_(source.narrow(axis, at, size), alpha=tap / total)
    return result


def box_mean(x: Tensor, reach: int) -> Tensor:
    return smoothed(x, [1] * (2 * reach + 1))


def neighbours(x: Tensor) -> list[Tensor]:
    """The eight values around each pixel."""
    padded, (height, width) = _padded(x, 1), x.shape[-2:]
    places = [(i, j) for i in range(3) for j in range(3) if (i, j) != (1, 1)]
    return [padded[..., i : i + height, j : j + width] for i, j in places]


def slopes_of(x: Tensor) -> Tensor:
    """`(2, ..., h, w)` central differences, down and across."""
    _, above, _, left, right, _, below, _ = neighbours(x)
    return torch.stack([below - above, right - left]) / 2


def looked_up(images: Tensor, points: Tensor) -> Tensor:
    """`(C, H, W)` images at `(2, h, w)` points, bilinearly, and 0 outside."""
    rows, columns = (
        (2 * at + 1) / side - 1 for at, side in zip(points, images.shape[1:], strict=True)
    )
    grid = torch.stack([columns, rows], -1)[None]
    return functional.grid_sample(images[None], grid, align_corners=False)[0]


def is_inside(points: Tensor, shape: Sequence[int], margin: float = -0.5) -> Tensor:
    """Whether `(2, h, w)` points lie so far within the outer pixels' centres."""
    rows, columns = (
        (at >= margin) & (at <= side - 1 - margin) for at, side in zip(points, shape, strict=True)
    )
    return rows & columns


def _padded(x: Tensor, reach: int) -> Tensor:
    planes = functional.pad(x.reshape(-1, *x.shape[-2:]), [reach] * 4, "replicate")
    return planes.reshape(*x.shape[:-2], *planes.shape[-2:])
