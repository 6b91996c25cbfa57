"""The pointwise parts of a Richardson-Lucy step with TV. Layouts are those of `dual_rows`."""

import numpy as np

from torchtv.kernels.dual_rows import (
    Array,
    Geometry,
    add_gradient,
    project_row,
    relax_row,
    row_stride,
)
from torchtv.kernels.primal_rows import gradient_adjoint
from torchtv.kernels.runtime import kernel
from torchtv.kernels.sweep import scratch_rows


@kernel
def descend(
    start: int, stop: int, new: Array, inputs: tuple, numbers: Array, geometry: Geometry
) -> None:
    """new = v − metric · (gradient + ∇ᵀ dual), within limits, less β · old. `numbers` is (B, 4)."""
    v, metric, gradient, dual, old = inputs
    for index in range(start, stop):
        image, row = divmod(index, v.shape[2])
        fall, floor, ceiling, beta = numbers[image]
        for channel in range(v.shape[1]):
            here = (image, channel, row)
            out, own, length, ascent = new[here], v[here], metric[here], gradient[here]
            then = old[here]
            gradient_adjoint(out, dual[image, channel], row, geometry)
            for j in range(len(out)):
                free = own[j] - length[j] * (ascent[j] + out[j])
                out[j] = min(max(free, max(fall * own[j], floor)), ceiling) - beta * then[j]


@kernel
def ascend(start: int, stop: int, dual: Array, new: Array, metric: Array, norm: tuple) -> None:
    """The dual step, of length σ over the sum of `metric` here and at its largest neighbour."""
    weight, kind, numbers, geometry, _ = norm
    channels, ndim, rows, width = dual.shape[1:]
    scratch, steps = scratch_rows(dual), np.empty(width, dual.dtype)
    for index in range(start, stop):
        image, row = divmod(index, rows)
        sigma, slack, mu, relaxation = numbers[image]
        own = metric[image, 0, row]
        for j in range(width - 1):
            steps[j] = max(own[j], own[j + 1])
        steps[width - 1] = own[width - 1]
        for axis in range(ndim - 1):
            ahead = row + row_stride(axis, ndim, geometry[0])
            at_end = ahead >= rows or (axis == ndim - 2 and ahead % geometry[0] == 0)
            beside = metric[image, 0, row if at_end else ahead]
            for j in range(width):
                steps[j] = max(steps[j], beside[j])
        for j in range(width):
            steps[j] = sigma / (own[j] + steps[j])
        add_gradient(scratch, dual[image], new[image], row, steps, geometry)
        radii = weight[min(image, len(weight) - 1)]
        project_row(scratch, (channels, ndim), radii, row, kind, (sigma, slack, mu, relaxation))
        relax_row(dual[image], scratch, row, relaxation)


@kernel
def extrapolate(
    start: int, stop: int, ahead: Array, products: Array, inputs: tuple, numbers: Array
) -> None:
    """The next v, and each row's product of the step and the move. `numbers` is β and a limit."""
    new, old, v, metric = inputs
    one = new.dtype.type(1)
    for index in range(start, stop):
        image, row = divmod(index, v.shape[2])
        beta, most, total = numbers[image, 0], numbers[image, 1], one - one
        for channel in range(v.shape[1]):
            here = (image, channel, row)
            out, now, then, own, length = ahead[here], new[here], old[here], v[here], metric[here]
            for j in range(len(out)):
                move = now[j] - then[j]
                total += (now[j] - own[j]) / length[j] * move
                factor = min(one + beta * abs(move) / min(now[j], then[j]), most)
                out[j] = now[j] * factor if move > 0 else now[j] / factor
        products[image, row] = total
