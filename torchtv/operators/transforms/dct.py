"""The discrete cosine transform of each block of an image, as JPEG takes it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import real_dtype, whole
from torchtv.operators.base import Operator, check_axes
from torchtv.operators.grid import embed, window
from torchtv.operators.select import OrthonormalRows

JPEG_BLOCK = 8


class BlockDCT(OrthonormalRows, batched=True):
    """The orthonormal DCT-II of each `size` × `size` block; the adjoint is the inverse.

    Maps `(..., H, W)` to the same shape: a block's coefficients take its place, lowest frequency
    first. A block cut short by the image's edge gets the transform of its own size.
    """

    def __init__(self, size: int = JPEG_BLOCK) -> None:
        super().__init__()
        self.size = whole(size, "size")

    @property
    def inverse(self) -> Operator:
        """The synthesis transform, as an operator."""
        return self.H

    def apply_forward(self, x: Tensor) -> Tensor:
        return self._transform(x, inverse=False)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        return self._transform(y, inverse=True)

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        check_axes("BlockDCT", x, 2)
        for axis in (-2, -1):
            rest = x.shape[axis] % self.size
            parts = zip(x.split([x.shape[axis] - rest, rest], axis), (self.size, rest), strict=True)
            done = [
                _by_blocks(_cosines(size, 1, x).T if inverse else _cosines(size, 1, x), part, axis)
                for part, size in parts
                if size
            ]
            x = torch.cat(done, axis) if rest else done[0]
        return x


class JpegTransform(OrthonormalRows, batched=True):
    """A JPEG encoder up to its quantisation: each channel's subsampling, then its block DCT.

    Maps `(..., C, *canvas)` to `(..., N)`: the channels' coefficients in turn, each laid out as by
    `BlockDCT`. Subsampling n pixels takes their sum over √n, so that the rows stay orthonormal.

    Args:
        sizes: The rows and columns of each channel's coefficients, multiples of 8.
        subsamplings: The rows and columns of pixels that each channel's samples stand for.
    """

    def __init__(
        self, sizes: Sequence[tuple[int, int]], subsamplings: Sequence[tuple[int, int]]
    ) -> None:
        super().__init__()
        self.sizes, self.subsamplings = list(sizes), list(subsamplings)
        self.extents = [(h * r, w * c) for (h, w), (r, c) in zip(sizes, subsamplings, strict=True)]
        self.canvas = tuple(max(lengths) for lengths in zip(*self.extents, strict=True))

    def apply_forward(self, x: Tensor) -> Tensor:
        parts = []
        for plane, extent, factors in zip(
            x.unbind(-3), self.extents, self.subsamplings, strict=True
        ):
            plane = window(plane, (0, 0), extent)
            for axis in (-2, -1):
                plane = _by_blocks(_cosines(JPEG_BLOCK, factors[axis], x), plane, axis)
            parts.append(plane.flatten(-2))
        return torch.cat(parts, -1)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        parts, planes = y.split([h * w for h, w in self.sizes], -1), []
        for part, size, factors in zip(parts, self.sizes, self.subsamplings, strict=True):
            plane = part.unflatten(-1, size)
            for axis in (-1, -2):
                plane = _by_blocks(_cosines(JPEG_BLOCK, factors[axis], y).T, plane, axis)
            planes.append(embed(plane, (0, 0), self.canvas))
        return torch.stack(planes, -3)


def _cosines(size: int, repeats: int, like: Tensor) -> Tensor:
    """The DCT-II's orthonormal rows, with each entry spread over `repeats` columns."""
    index = torch.arange(size, dtype=real_dtype(like), device=like.device)
    # Whole periods come off while the phase is exact, which keeps large blocks orthonormal.
    rows = torch.cos(torch.outer(index, 2 * index + 1) % (4 * size) * (math.pi / (2 * size)))
    rows = rows * torch.sqrt((1 + index.sign()) / (size * repeats))[:, None]
    return rows.repeat_interleave(repeats, 1).to(like.dtype)


def _by_blocks(matrix: Tensor, x: Tensor, axis: int) -> Tensor:
    """Multiply each run of samples along one of the last two axes by `matrix`."""
    length = matrix.shape[1]
    blocks = x.unflatten(axis, (x.shape[axis] // length, length))
    return (blocks @ matrix.T if axis == -1 else matrix @ blocks).flatten(axis - 1, axis)
