"""Separable interpolation on a grid, and its adjoint.

Grids are `(G, N, *shape)` and values `(G, N, M)`.
"""

import math
from collections.abc import Iterator, Sequence

from torch import Tensor

from torchtv._base.tensors import as_real, take

Taps = tuple[Tensor, Tensor]
"""The indices and weights of the J neighbours of every point on one axis, both `(G, J, M)`."""


def gather(grid: Tensor, axes: Sequence[Taps]) -> Tensor:
    flat, weight = grid.flatten(2), axes[-1][1][:, None]
    values = flat.new_zeros(())
    for index, factor in _lines(axes, grid.shape[2:]):
        line = take(flat, 2, index.flatten(1)[:, None].expand(-1, flat.shape[1], -1))
        values = values + factor * (weight * line.unflatten(2, index.shape[1:])).sum(2)
    return values


def scatter(values: Tensor, axes: Sequence[Taps], shape: Sequence[int]) -> Tensor:
    flat, weight = values.new_zeros((*values.shape[:2], math.prod(shape))), axes[-1][1][:, None]
    for index, factor in _lines(axes, shape):
        line = (weight.conj() * (factor.conj() * values)[:, :, None]).flatten(2)
        pairs = as_real(line)  # as for `take`
        places = index.reshape(len(index), 1, -1, *[1] * line.is_complex()).expand_as(pairs)
        as_real(flat).scatter_add_(2, places, pairs)
    return flat.unflatten(2, shape)


def _lines(axes: Sequence[Taps], shape: Sequence[int]) -> Iterator[tuple[Tensor, Tensor]]:
    """Each line of neighbours along the last axis: its flat indices, and the other axes' weight."""
    index, weight = axes[-1]
    if len(axes) == 1:
        yield index, weight.new_ones(())
        return
    for starts, factor in _lines(axes[:-1], shape[:-1]):
        for start, own in zip(starts.split(1, 1), axes[-2][1].split(1, 1), strict=True):
            yield start * shape[-1] + index, factor * own
