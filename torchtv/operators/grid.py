"""Fourier transforms over the last axes, zero-padded to a grid; half spectra for real images."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import real_dtype


def fast_size(least: int) -> int:
    """The smallest even length from `least` up whose prime factors are 2, 3, 5 and 7."""
    size = least + least % 2
    while least > 1:
        rest = size
        for prime in (2, 3, 5, 7):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return size
        size += 2
    return least


def grid_fft(x: Tensor, grid: Sequence[int]) -> Tensor:
    transform = torch.fft.fftn if x.is_complex() else torch.fft.rfftn
    return transform(x, s=tuple(grid), dim=tuple(range(-len(grid), 0)))


def grid_ifft(spectrum: Tensor, grid: Sequence[int], like: Tensor) -> Tensor:
    """Undo `grid_fft` of a real or complex image such as `like`, over the whole grid."""
    transform = torch.fft.ifftn if like.is_complex() else torch.fft.irfftn
    return transform(spectrum, s=tuple(grid), dim=tuple(range(-len(grid), 0)))


def grid_frequencies(like: Tensor, grid: Sequence[int]) -> list[Tensor]:
    """Each axis's frequencies in cycles per pixel, shaped to broadcast against `grid_fft`."""
    frequencies = []
    for axis, size in enumerate(grid):
        halved = axis == len(grid) - 1 and not like.is_complex()
        values = (torch.fft.rfftfreq if halved else torch.fft.fftfreq)(
            size, dtype=real_dtype(like), device=like.device
        )
        frequencies.append(values.reshape(-1, *[1] * (len(grid) - 1 - axis)))
    return frequencies


def window(x: Tensor, starts: Sequence[int], sizes: Sequence[int]) -> Tensor:
    """A view of part of the last axes."""
    parts = [slice(at, at + size) for at, size in zip(starts, sizes, strict=True)]
    return x[tuple([slice(None)] * (x.ndim - len(parts)) + parts)]


def embed(x: Tensor, starts: Sequence[int], sizes: Sequence[int]) -> Tensor:
    """The adjoint of `window`: `x` placed in zeros whose last axes have `sizes`."""
    margins: list[int] = []
    for at, size, own in zip(starts, sizes, x.shape[-len(sizes) :], strict=True):
        margins = [at, size - own - at, *margins]
    return torch.nn.functional.pad(x, margins) if any(margins) else x
