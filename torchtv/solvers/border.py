"""Deblurring with an unknown boundary, made circular.

The frame is a window on a circular convolution. If the data outside it are taken as further
unknowns e (Reeves, 2005), the fit is ½‖h ∗ x − y − e‖², which the FFT diagonalises in x. With x
eliminated, the curvature in e is 1 − |h|²/M, on the strip that lies outside the frame along each
axis. Along a strip that is a convolution, and across it a small Toeplitz matrix, so each strip is
solved exactly. They overlap at the corners, where the mean of their moves never overshoots.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._tensors import abs2
from torchtv.operators import Blur
from torchtv.operators.grid import grid_fft, grid_ifft

_DAMPING = 1e-3  # bounds the matrices' condition, for single precision
_MOST_ENTRIES = 12  # of a strip's matrices, for each pixel of the grid


@dataclass(frozen=True)
class Strip:
    """The `places` on one `axis` that lie outside the frame, and a matrix for each frequency."""

    axis: int
    places: Tensor
    inverse: Tensor

    def solve(self, misfit: Tensor) -> Tensor:
        """This strip's part of the move in e, for a `misfit` over the whole grid."""
        lines = misfit.index_select(self.axis, self.places).movedim(self.axis, 2)
        spectra = (self.inverse * grid_fft(lines, lines.shape[3:]).unsqueeze(2)).sum(3)
        return grid_ifft(spectra, lines.shape[3:], lines).movedim(2, self.axis)


def is_narrow(blur: Blur, x: Tensor, grid: Sequence[int]) -> bool:
    """Whether the strips' matrices are cheap beside the image."""
    sizes = zip(grid, blur.like_output(x).shape[2:], strict=True)
    return len(grid) > 1 and all(
        (whole - seen) ** 2 <= _MOST_ENTRIES * whole for whole, seen in sizes
    )


def strips(blur: Blur, x: Tensor, grid: Sequence[int], inverse_metric: Tensor) -> tuple[Strip, ...]:
    """The strips around the frame of a "valid" `blur`, for ADMM's metric M."""
    curvature = 1 + _DAMPING - abs2(blur.transfer(x, grid)) * inverse_metric
    taps = grid_ifft(curvature.to(x.dtype.to_complex()), grid, x)
    frame = blur.like_output(x).shape
    axes = [axis for axis in range(2, x.ndim) if taps.shape[axis] > frame[axis]]
    found = []
    for axis in axes:
        length, first = taps.shape[axis], blur.margins[axis - 2][0] + frame[axis]
        across = torch.arange(length - frame[axis], device=x.device)
        lags = taps.index_select(axis, across).movedim(axis, 2)
        column = grid_fft(lags, lags.shape[3:]).movedim(2, -1)
        lower = column[..., (across[:, None] - across).abs()]
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(_hermitian(lower)).L) / len(axes)
        found.append(
            Strip(axis, (first + across) % length, inverse.movedim((-2, -1), (2, 3)).contiguous())
        )
    return tuple(found)


def _hermitian(lower: Tensor) -> Tensor:
    return lower.tril() + lower.tril(-1).mH


def move(border: Sequence[Strip], misfit: Tensor) -> Tensor:
    """How far e should move, given h ∗ x − y − e at the best x for this e."""
    total = torch.zeros_like(misfit)
    for strip in border:
        total = total.index_add(strip.axis, strip.places, strip.solve(misfit))
    return total
