"""The local energies of a bank of 5 × 5 filters, in one pass over an image."""

import numpy as np
from torch import Tensor

from torchtv.kernels.runtime import array, kernel, over_range, routine

Array = np.ndarray


def energies(padded: Tensor, taps: Tensor, pool: int) -> Tensor:
    """`avg_pool2d(conv2d(padded, taps) ** 2, pool)` of one plane, for a `pool` of 1 or 2."""
    count, _, height, width = padded.shape
    out = padded.new_empty(count, (height - 4) // pool, (width - 4) // pool, len(taps))
    inputs = out.numpy(), array(padded[:, 0]), array(taps[:, 0]), pool
    over_range(_energies, count * out.shape[1], padded.numel() * len(taps), *inputs)
    return out.permute(0, 3, 1, 2)


@routine
def _add_squares(line: Array, rows: Array, taps: Array) -> None:
    for j in range(len(line)):
        total = line.dtype.type(0)
        for down in range(5):
            for right in range(5):
                total += taps[down, right] * rows[down, j + right]
        line[j] += total * total


@kernel
def _energies(start: int, stop: int, out: Array, padded: Array, taps: Array, pool: int) -> None:
    _, height, width, count = out.shape
    line, quarter = np.empty(pool * width, out.dtype), out.dtype.type(0.25)
    for index in range(start, stop):
        image, row = divmod(index, height)
        own = out[image, row]
        for k in range(count):
            line[:] = 0
            for top in range(pool * row, pool * row + pool):
                _add_squares(line, padded[image, top:], taps[k])
            for j in range(width):
                own[j, k] = line[j] if pool == 1 else quarter * (line[2 * j] + line[2 * j + 1])
