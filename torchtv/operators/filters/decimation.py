"""The spectral windows of a zoom, and the change to a coarser grid."""

import math
from collections.abc import Sequence
from typing import get_args

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import abs2, one_of, whole
from torchtv.operators.base import Operator, constant
from torchtv.operators.filters.blur import Blur
from torchtv.operators.filters.transfer import transfer_kernel
from torchtv.operators.grid import grid_fft, grid_frequencies, grid_ifft
from torchtv.operators.samplers.sampling import as_shape
from torchtv.typing import Window

WINDOWS = get_args(Window)
_PROLATE_BANDWIDTH = 0.75  # cycles across the band: the gain at its edge is then about one half


class SpectralWindow(Blur, batched=True):
    """Keep the frequencies that a grid `factor` times coarser can hold, on periodic images.

    `kind="ideal"` keeps them whole. "prolate" tapers them by the first prolate spheroidal function,
    so that the kernel rings less. The frequency on the band's very edge keeps half its power.
    """

    def __init__(self, shape: Sequence[int], factor: float, kind: str = "ideal") -> None:
        one_of(kind, WINDOWS, "window")
        if not 1 <= factor < math.inf:
            raise ValueError(f"factor must be at least 1, not {factor}")

        def gain(rows: Tensor, columns: Tensor) -> Tensor:
            return _profile(2 * factor * rows, kind) * _profile(2 * factor * columns, kind)

        super().__init__(transfer_kernel(gain, as_shape(shape), torch.empty(0).double()))


class Decimation(Operator, batched=True):
    """The ideal window, then the values at the centres of a grid `factor` times coarser.

    It maps periodic `(..., factor H, factor W)` images to `(..., H, W)`, with `shape = (H, W)`.
    Its rows are orthogonal, so that samples can be kept exactly at the cost of four FFTs.
    """

    periodic = True

    def __init__(self, shape: Sequence[int], factor: int) -> None:
        super().__init__()
        self.shape, self.factor = as_shape(shape), whole(factor, "factor")
        self.fine = as_shape([self.factor * side for side in self.shape])

    def apply_forward(self, x: Tensor) -> Tensor:
        self._check(x, self.fine)
        filtered = grid_ifft(grid_fft(x, self.fine) * self._transfer(x), self.fine, x)
        return filtered[..., :: self.factor, :: self.factor]

    def apply_adjoint(self, y: Tensor) -> Tensor:
        self._check(y, self.shape)
        x = y.new_zeros((*y.shape[:-2], *self.fine))
        x[..., :: self.factor, :: self.factor] = y
        return grid_ifft(grid_fft(x, self.fine) * self._transfer(x).conj(), self.fine, x)

    def squared_norm(self, x: Tensor) -> Tensor:
        return constant(self.factor**-2, x)

    def gram(self, x: Tensor) -> Tensor:
        return self.squared_norm(x)

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        if grid != self.fine:
            return self.squared_norm(x)
        return (abs2(self._transfer(x)) > 0) * self.squared_norm(x)

    def _transfer(self, x: Tensor) -> Tensor:
        """The window, and the shift from the first fine pixel's centre to the first coarse one."""

        def make() -> Tensor:
            rows, columns = (
                _profile(2 * self.factor * f, "ideal", 0.25 / side)
                * torch.exp(1j * math.pi * (self.factor - 1) * f)
                if self.factor > 1
                else torch.ones_like(f)
                for f, side in zip(grid_frequencies(x, self.fine), self.shape, strict=True)
            )
            return rows * columns

        return self._memo.get("transfer", (x.dtype, x.device), [], make)

    def _check(self, x: Tensor, shape: tuple[int, ...]) -> None:
        if x.shape[-2:] != shape:
            raise ValueError(f"Decimation expected (..., *{shape}), not {tuple(x.shape)}")


def _profile(at: Tensor, kind: str, slack: float = 1e-9) -> Tensor:
    """A window's gain at frequencies given as shares of the band's edge, known to `slack`."""
    at = at.abs()
    gain = (((at < 1 - slack).to(at) + (at < 1 + slack).to(at)) / 2).sqrt()
    if kind == "ideal":
        return gain
    from scipy.signal.windows import dpss

    taper = dpss(1025, _PROLATE_BANDWIDTH)
    return gain * torch.from_numpy(np.interp(at, np.linspace(-1, 1, 1025), taper / taper.max()))
