"""The field's part of a `TextureADMM` step, for images. Layouts are those of `dual_rows`."""

import numpy as np

from torchtv.kernels.dual_rows import Array, Geometry
from torchtv.kernels.primal_rows import gradient_adjoint
from torchtv.kernels.runtime import inner_kernel, kernel


@kernel
def ascend(start: int, stop: int, pull: Array, q: Array, g: Array, numbers: Array) -> None:
    """In place, relax q towards q⁺, and set pull = 2 q⁺ − q.

    `numbers` is (B, 4): σ, the relaxation, and the lengths by which and to which q + σ g is cut.
    """
    _, channels, axes, rows, width = g.shape
    scale, zero = np.empty(width, g.dtype), g.dtype.type(0)
    for index in range(start, stop):
        image, row = divmod(index, rows)
        sigma, relaxation, cut, most = numbers[image]
        scale[:] = np.finfo(g.dtype).tiny
        for part in range(channels * axes):
            here = (image, part // axes, part % axes, row)
            point, old, field = pull[here], q[here], g[here]
            for j in range(width):
                point[j] = old[j] + sigma * field[j]
                scale[j] += point[j] * point[j]
        for j in range(width):
            length = np.sqrt(scale[j])
            scale[j] = min(max(length - cut, zero), most) / length
        for part in range(channels * axes):
            here = (image, part // axes, part % axes, row)
            point, old = pull[here], q[here]
            for j in range(width):
                move = scale[j] * point[j] - old[j]
                point[j], old[j] = old[j] + move + move, old[j] + relaxation * move


@kernel
def source(
    start: int, stop: int, out: Array, inputs: tuple, numbers: Array, geometry: Geometry
) -> None:
    """out = ∇ᵀP + c L `spread`, and force = ∇ᵀp in place. `numbers` holds 2 / relaxation, c."""
    force, p, spread = inputs
    _, channels, rows, width = out.shape
    for index in range(start, stop):
        image, row = divmod(index, rows)
        extrapolation, ratio = numbers[image]
        for channel in range(channels):
            line = out[image, channel, row]
            old = force[image, channel, row]
            plane = spread[image, channel]
            gradient_adjoint(line, p[image, channel], row, geometry)
            here, above, below = plane[row], plane[max(row - 1, 0)], plane[min(row + 1, rows - 1)]
            for j in range(width):
                laplacian = (here[j] - above[j]) + (here[j] - below[j])
                new = old[j] + extrapolation * (line[j] - old[j]) + ratio * laplacian
                line[j], old[j] = new, line[j]
            for j in range(width - 1):
                line[j] += ratio * (here[j] - here[j + 1])
            for j in range(width - 1):
                line[j + 1] += ratio * (here[j + 1] - here[j])


@inner_kernel
def descend(start: int, stop: int, g: Array, pull: Array, potential: Array, lengths: Array) -> None:
    """In place, g += length · (∇ potential − pull)."""
    _, channels, rows, width = potential.shape
    for index in range(start, stop):
        image, row = divmod(index, rows)
        length = lengths[image, 0]
        for channel in range(channels):
            here = potential[image, channel, row]
            below = potential[image, channel, min(row + 1, rows - 1)]
            down, right = g[image, channel, 0, row], g[image, channel, 1, row]
            on_down, on_right = pull[image, channel, 0, row], pull[image, channel, 1, row]
            for j in range(width):
                down[j] += length * (below[j] - here[j] - on_down[j])
            for j in range(width - 1):
                right[j] += length * (here[j + 1] - here[j] - on_right[j])
