"""Deblurring with an unknown boundary, made circular.

The frame is a window on a circular convolution. If the data outside it are taken as further
unknowns e (Reeves, 2005), the fit is ½‖h ∗ x − y − e‖², which the FFT diagonalises in x. With x
eliminated, the curvature in e is 1 − |h|²/M, on the strip that lies outside the frame along each
axis. Along a strip that is a convolution, and across it a small Toeplitz matrix, so each strip is
solved exactly. They overlap at the corners, where the mean of their moves never overshoots.

All of it works on spectra, as `grid_fft` lays them out. A strip is so narrow that a matrix product
transforms across it sooner than an FFT of the whole grid would.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, in_transform, real_dtype
from torchtv.operators.base import Convolution

_DAMPING = 1e-3  # bounds the matrices' condition, for single precision
_MOST_ENTRIES = 12  # of a strip's matrices, for each pixel of the grid


@dataclass(frozen=True)
class Lines:
    """The transform along one `axis` between a spectrum and a few of the grid's lines.

    If that axis is the `halved` one, the lines' own spectra are halved on the first axis instead.
    """

    axis: int
    grid: tuple[int, ...]
    halved: bool
    to_lines: Tensor
    to_spectrum: Tensor
    shares: Tensor

    @classmethod
    def at(cls, first: int, count: int, axis: int, grid: tuple[int, ...], x: Tensor) -> "Lines":
        length, halved = grid[axis - 2], axis == x.ndim - 1 and not x.is_complex()
        places = torch.arange(first, first + count, device=x.device)[:, None]
        orders = torch.arange(length // 2 + 1 if halved else length, device=x.device)
        angles = (places * orders % length).to(real_dtype(x)) * (2 * math.pi / length)
        waves = torch.complex(angles.cos(), angles.sin())
        to_lines = waves * (_shares(length, angles) if halved else 1) / length
        shares = _shares(grid[0], angles).reshape(-1, *[1] * (x.ndim - 3))
        return cls(axis, grid, halved, to_lines, waves.mH.resolve_conj(), shares)

    def take(self, spectrum: Tensor) -> Tensor:
        lines = _along(self.axis, self.to_lines, spectrum)
        return _with_mirror(lines)[:, :, : self.grid[0] // 2 + 1] if self.halved else lines

    def place(self, lines: Tensor) -> Tensor:
        if self.halved:
            margins = [0, 0] * (lines.ndim - 3) + [0, self.grid[0] - lines.shape[2]]
            lines = _with_mirror(torch.nn.functional.pad(self.shares * lines, margins))
        return _along(self.axis, self.to_spectrum, lines)


@dataclass(frozen=True)
class Strip:
    """The lines outside the frame on one axis, and a matrix for each frequency along them."""

    lines: Lines
    inverse: Tensor

    def solve(self, misfit: Tensor) -> Tensor:
        """This strip's part of the move in e."""
        columns = self.lines.take(misfit).unsqueeze(2).transpose(2, self.lines.axis + 1)
        return self.lines.place((self.inverse * columns).sum(2))  # quicker than tiny matmuls


def is_narrow(blur: Convolution, x: Tensor, grid: Sequence[int]) -> bool:
    """Whether the strips' matrices are cheap beside the image."""
    sizes = zip(grid, blur.like_output(x).shape[2:], strict=True)
    return len(grid) > 1 and all(
        (whole - seen) ** 2 <= _MOST_ENTRIES * whole for whole, seen in sizes
    )


def strips(
    blur: Convolution, x: Tensor, grid: tuple[int, ...], inverse_metric: Tensor
) -> tuple[Strip, ...]:
    """The strips around the frame of a "valid" `blur`, for ADMM's metric M."""
    if blur.periodic:
        return ()
    transfer, frame = blur.transfer(x, grid), blur.like_output(x).shape
    curvature = (1 + _DAMPING - abs2(transfer) * inverse_metric).to(transfer.dtype)
    axes = [axis for axis in range(2, x.ndim) if grid[axis - 2] > frame[axis]]
    found = []
    for axis in axes:
        first, count = blur.corner[axis - 2] + frame[axis], grid[axis - 2] - frame[axis]
        lags = Lines.at(0, count, axis, grid, x).take(curvature).movedim(axis, -1)
        inverse = _toeplitz_inverse(len(axes) * lags).movedim((-1, -2), (2, axis + 1))
        found.append(Strip(Lines.at(first, count, axis, grid, x), inverse.contiguous()))
    return tuple(found)


def move(border: Sequence[Strip], misfit: Tensor) -> Tensor:
    """How far e should move, given h ∗ x − y − e at the best x for this e."""
    return reduce(Tensor.add_, [strip.solve(misfit) for strip in border])


def _toeplitz_inverse(column: Tensor) -> Tensor:
    """The inverses of the positive definite Toeplitz matrices with these first columns."""
    # Cholesky reads one triangle, but its derivative counts on both.
    lags = torch.cat([column[..., 1:].flip(-1).conj(), column], -1)
    matrix = lags.unfold(-1, column.shape[-1], 1).flip(-2).mT  # transposed for LAPACK's order
    if matrix.is_mps:  # which has no complex factorisation, so the two parts become blocks
        rows = [
            torch.cat([matrix.real, -matrix.imag], -1),
            torch.cat([matrix.imag, matrix.real], -1),
        ]
        return torch.complex(
            *torch.linalg.inv_ex(torch.cat(rows, -2))[0][..., : column.shape[-1]].chunk(2, -2)
        )
    if in_transform():  # the forward-mode derivative of `cholesky_inverse` is wrong
        return torch.linalg.inv(matrix)
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix).L)


def _along(axis: int, matrix: Tensor, x: Tensor) -> Tensor:
    if axis == x.ndim - 1:
        return x @ matrix.T
    return (matrix @ x.flatten(axis + 1)).unflatten(-1, x.shape[axis + 1 :])


def _shares(length: int, like: Tensor) -> Tensor:
    """For a half spectrum: ½ at the frequencies that are their own mirror images, else 1."""
    orders = torch.arange(length // 2 + 1, device=like.device)
    return 1 - (2 * orders % length == 0).to(like.dtype) / 2


def _with_mirror(lines: Tensor) -> Tensor:
    """Add the conjugate at the opposite frequency, on every axis but the last."""
    axes = tuple(range(2, lines.ndim - 1))
    return lines + lines.flip(axes).roll([1] * len(axes), axes).conj()
