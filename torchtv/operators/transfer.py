"""Blurs given by their gain at each frequency, and the spectral windows of a zoom."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtv._tensors import as_finite, real_dtype

Transfer = Callable[[Tensor, Tensor], Tensor]
"""The gain at row frequencies `(H, 1)` and column frequencies `(1, W)`, in cycles per pixel."""


def transfer_kernel(transfer: Transfer, shape: Sequence[int], like: Tensor) -> Tensor:
    """The real kernel, centred at `shape // 2`, whose periodic blur has the gain `transfer`."""
    rows, columns = (
        torch.fft.fftfreq(size, dtype=real_dtype(like), device=like.device) for size in shape
    )
    gain = as_finite(transfer(rows[:, None], columns[None, :]), "psf's transfer function")
    try:
        gain = gain.expand(*gain.shape[:-2], *shape)
    except RuntimeError:
        raise ValueError(
            f"psf's transfer function gave {tuple(gain.shape)} for {tuple(shape)} frequencies"
        ) from None
    return torch.fft.fftshift(torch.fft.ifft2(gain).real, (-2, -1)).to(rows)
