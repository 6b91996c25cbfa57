"""Functions of the Laplacian ∇ᴴ∇, which the cosine transform diagonalises."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchtv._tensors import real_dtype


def laplacian_filter(x: Tensor, gain: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply gain(∇ᴴ∇) to a real batch `(B, C, *size)`; `gain` maps eigenvalues to factors."""
    axes, eigenvalues = range(2 - x.ndim, 0), x.new_zeros(())
    for axis in axes:
        x = _cosine_transform(x.movedim(axis, -1)).movedim(-1, axis)
        along = 4 * _angles(x.shape[axis], x).sin().square()
        eigenvalues = eigenvalues.unsqueeze(-1) + along
    x = x * gain(eigenvalues)
    for axis in reversed(axes):
        x = _inverse_cosine_transform(x.movedim(axis, -1)).movedim(-1, axis)
    return x


def _angles(length: int, like: Tensor) -> Tensor:
    return torch.arange(length, dtype=real_dtype(like), device=like.device) * math.pi / (2 * length)


def _twiddles(length: int, like: Tensor) -> Tensor:
    return torch.exp(1j * _angles(length, like)[: length // 2 + 1])


def _cosine_transform(x: Tensor) -> Tensor:
    """The unscaled DCT-II of the last axis, by one FFT of the same length (Makhoul, 1980)."""
    length = x.shape[-1]
    half = torch.fft.rfft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1))
    half = half * _twiddles(length, x).conj()
    return torch.cat([half.real, -half.imag[..., 1 : (length + 1) // 2].flip(-1)], -1)


def _inverse_cosine_transform(y: Tensor) -> Tensor:
    length, evens = y.shape[-1], (y.shape[-1] + 1) // 2
    mirrored = torch.nn.functional.pad(y[..., evens:].flip(-1), (1, 0))
    half = torch.complex(y[..., : length // 2 + 1], -mirrored) * _twiddles(length, y)
    sorted_ = torch.fft.irfft(half, length)
    x = torch.empty_like(sorted_)
    x[..., ::2], x[..., 1::2] = sorted_[..., :evens], sorted_[..., evens:].flip(-1)
    return x
