"""Blurs given by their gain at each frequency."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, real_dtype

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


def spline_projection(transfer: Transfer) -> Transfer:
    """The gain of a blur followed by the orthogonal projection on the cubic splines.

    A blurred spline is no spline. The nearest one has its coefficients filtered by the mean of
    `transfer` over each frequency's aliases, weighted by the B-spline's power there, sinc⁸.
    """

    def projected(rows: Tensor, columns: Tensor) -> Tensor:
        total = power = rows.new_zeros(())
        # Up to twice the Nyquist range, which leaves out a share of 1.5e-4 at most.
        for down, across in itertools.product(_aliases(rows), _aliases(columns)):
            share = torch.sinc(down) ** 8 * torch.sinc(across) ** 8
            total, power = total + share * transfer(down, across), power + share
        return total / power

    return projected


def _aliases(frequencies: Tensor) -> tuple[Tensor, Tensor]:
    return frequencies, torch.where(frequencies < 0, frequencies + 1, frequencies - 1)
