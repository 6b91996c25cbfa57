"""All frames' samples, merged into one for each pixel of the result.

The samples that fall in a pixel become their weighted mean, at their weighted mean position. To
first order in their distances that leaves the fit as it was, and its size no longer depends on the
number of frames. The second order is a slight blur, which the model includes.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.frames.burst import Burst, Frame
from torchtv.frames.filters import is_inside, slopes_of
from torchtv.models.starts import fill_holes
from torchtv.operators.samplers.warp import pixel_grid, project

_EDGE = 0.49  # of a pixel: at an even zoom, a half would split samples that coincide


class Merged(NamedTuple):
    """One sample a pixel. G is 1, or for mosaics C, whose channels are sampled apart.

    Attributes:
        values: `(C, H, W)`.
        weights: `(G, H, W)`; 0 where no sample fell.
        offsets: `(G, 2, H, W)`, of each sample from its pixel's centre.
        scatter: `(2,)`, the variance of the merged positions down and across.
    """

    values: Tensor
    weights: Tensor
    offsets: Tensor
    scatter: Tensor

    def coarsened(self, zoom: float, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The frames' aligned mean on their own pixels, whose noise is white, and its weights."""
        sums = _Sums(shape, self.values, len(self.weights))
        fine = pixel_grid(self.values.shape[1:], self.values)[:2]
        parts = zip(self.values.chunk(len(self.weights)), self.weights, self.offsets, strict=True)
        for group, (values, weights, offsets) in enumerate(parts):
            sums.add(group, values, weights, (fine + offsets + 0.5) / zoom - 0.5)
        values, weights, offsets, _ = sums.merged()
        values = fill_holes(values[None], weights[None] > 0)[0]
        return values - (offsets.transpose(0, 1) * slopes_of(values)).sum(0), weights


def merge(frames: Iterable[tuple[Frame, Tensor]], burst: Burst, zoom: float) -> Merged:
    """Of these frames of the burst, each with its transform."""
    like, groups = burst.first.picture, len(burst.seen)
    sums = _Sums([max(1, round(zoom * side)) for side in burst.shape], like, groups)
    pixels = pixel_grid(burst.shape, like)
    for frame, transform in frames:
        points = zoom * project(transform.to(like), pixels) + (zoom - 1) / 2
        for group, values in enumerate(frame.picture.chunk(groups)):
            sums.add(group, values, frame.weights[0] * burst.seen[group], points)
    return sums.merged()


class _Sums:
    """For each group of channels and each pixel, the sums of 1, the offsets and the values."""

    def __init__(self, shape: Sequence[int], like: Tensor, groups: int) -> None:
        self.shape, rows = tuple(shape), 3 + len(like) // groups
        self.sums = [like.new_zeros(rows, shape[0] * shape[1]) for _ in range(groups)]
        self.squares = like.new_zeros(2)

    def add(self, group: int, values: Tensor, weights: Tensor, points: Tensor) -> None:
        cells = (points.detach() + _EDGE).floor()
        inside = is_inside(cells, self.shape)
        rows, columns = (cells * inside).long()
        weights, offsets = weights * inside, points - cells
        terms = torch.cat([weights[None], weights * offsets, weights * values]).flatten(1)
        index = (rows * self.shape[1] + columns).flatten().expand(len(terms), -1)
        self.sums[group].scatter_add_(1, index, terms)
        self.squares = self.squares + (terms[1:3] * offsets.flatten(1)).sum(1)

    def merged(self) -> Merged:
        sums = torch.stack(self.sums).unflatten(2, self.shape)
        weights = sums[:, :1]
        means = sums[:, 1:] / weights.where(weights > 0, 1)
        between = (sums[:, 1:3] * means[:, :2]).sum((0, 2, 3))
        scatter = ((self.squares - between) / weights.sum()).clamp_min(0)
        return Merged(means[:, 2:].flatten(0, 1), weights[:, 0], means[:, :2], scatter)
