"""Functions of the Laplacian ∇ᴴ∇, which the cosine transform diagonalises."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import is_fusable, real_dtype
from torchtv.operators.grid import window


@dataclass(frozen=True)
class LaplacianFilter:
    """gain(∇ᴴ∇) for real batches `(B, C, *size)`, as a factor on each cosine.

    `gains` has one more entry at the end of each axis, for the fused kernel's sake. That kernel
    applies `twiddles` four times, which must halve its result.
    """

    gains: Tensor
    twiddles: tuple[Tensor, ...]

    @classmethod
    def of(cls, like: Tensor, gain: Callable[[Tensor], Tensor]) -> "LaplacianFilter":
        """`gain` maps eigenvalues to factors."""
        eigenvalues = like.new_zeros(1, 1)
        for length in like.shape[2:]:
            eigenvalues = eigenvalues.unsqueeze(-1) + 4 * _angles(length, like).sin().square()
        return cls(
            gain(eigenvalues), tuple(_twiddles(n, like).conj() / 2**0.25 for n in like.shape[2:])
        )

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim == 4 and x.numel() and is_fusable(x, self.gains):
            return self._fused(x)
        axes = range(2 - x.ndim, 0)
        for axis in axes:
            x = _cosine_transform(x.movedim(axis, -1)).movedim(-1, axis)
        x = x * window(self.gains, [0] * len(axes), x.shape[2:])
        for axis in reversed(axes):
            x = _inverse_cosine_transform(x.movedim(axis, -1)).movedim(-1, axis)
        return x

    def _fused(self, x: Tensor) -> Tensor:
        from torchtv.kernels import cosine
        from torchtv.kernels.runtime import array, over_range

        image, (height, width) = array(x.flatten(0, 1)), x.shape[2:]
        is_shared = self.gains.shape[:2] == (1, 1)
        gains = (self.gains if is_shared else self.gains.expand(*x.shape[:2], -1, -1)).flatten(0, 1)
        sorted_, rows = np.empty_like(image), (len(image) * height, x.numel())
        over_range(cosine.shuffle, *rows, image, sorted_, True)
        spectrum = torch.fft.rfft2(torch.from_numpy(sorted_)).contiguous()
        twiddles = tuple(map(array, self.twiddles))
        pairs = len(image) * (height // 2 + 1), x.numel()
        over_range(cosine.apply_gains, *pairs, spectrum.numpy(), array(gains), twiddles)
        filtered = array(torch.fft.irfft2(spectrum, (height, width)))
        over_range(cosine.shuffle, *rows, sorted_, filtered, False)
        return torch.from_numpy(sorted_).view(x.shape)


def laplacian_filter(x: Tensor, gain: Callable[[Tensor], Tensor]) -> Tensor:
    return LaplacianFilter.of(x, gain)(x)


def _angles(length: int, like: Tensor) -> Tensor:
    orders = torch.arange(length + 1, dtype=real_dtype(like), device=like.device)
    return orders * math.pi / (2 * length)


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
