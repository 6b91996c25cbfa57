"""The two moves between the grids of `solvers.parts.pyramid`, for `(N, H, W)` images.

A fine sample at `2 c − overhang` or just after is three quarters of coarse sample c and one quarter
of that sample's nearer neighbour.
"""

import numpy as np

from torchtv.kernels.runtime import inlined, kernel

Array = np.ndarray


@inlined
def _parents(index: int, overhang: int, count: int) -> tuple[int, int]:
    own = (index + overhang) // 2
    return own, min(max(own + 2 * ((index + overhang) % 2) - 1, 0), count - 1)


@kernel
def restrict(coarse: Array, fine: Array, overhang: int) -> None:
    """coarse = the adjoint of `prolong`'s interpolation, at `fine`."""
    (images, rows, columns), (_, height, width) = coarse.shape, fine.shape
    near, far = fine.dtype.type(0.75), fine.dtype.type(0.25)
    line = np.zeros(2 * columns + 2, fine.dtype)
    inner = line[1 + overhang : 1 + overhang + width]
    for image in range(images):
        for row in range(rows):
            inner[:] = 0
            first = 2 * row - overhang - 1
            for source in range(max(first, 0), min(first + 4, height)):
                own, other = _parents(source, overhang, rows)
                share = fine.dtype.type(near * (own == row) + far * (other == row))
                values = fine[image, source]
                for j in range(width):
                    inner[j] += share * values[j]
            line[0], line[-1] = line[1], line[-2]
            out = coarse[image, row]
            for j in range(columns):
                out[j] = near * (line[2 * j + 1] + line[2 * j + 2]) + far * (
                    line[2 * j] + line[2 * j + 3]
                )


@kernel
def prolong(out: Array, coarse: Array, inverse: Array, fine: Array, overhang: int) -> None:
    """out = the interpolation of `coarse`, plus inverse · fine."""
    (images, rows, columns), (_, height, width) = coarse.shape, fine.shape
    near, far = fine.dtype.type(0.75), fine.dtype.type(0.25)
    mixed, line = np.empty(columns + 2, fine.dtype), np.empty(2 * columns, fine.dtype)
    inner = line[overhang : overhang + width]
    for image in range(images):
        for row in range(height):
            own, other = _parents(row, overhang, rows)
            first, second = coarse[image, own], coarse[image, other]
            for j in range(columns):
                mixed[j + 1] = near * first[j] + far * second[j]
            mixed[0], mixed[-1] = mixed[1], mixed[-2]
            for j in range(columns):
                line[2 * j] = near * mixed[j + 1] + far * mixed[j]
                line[2 * j + 1] = near * mixed[j + 1] + far * mixed[j + 2]
            target, step, values = out[image, row], inverse[image, row], fine[image, row]
            for j in range(width):
                target[j] = inner[j] + step[j] * values[j]
