"""Convolution with a point spread function."""

import itertools
import math
from collections.abc import Sequence
from typing import Self

from torch import Tensor

from torchtv._base.tensors import abs2, as_finite, one_of, readable
from torchtv.operators.base import Operator, check_axes, check_broadcast
from torchtv.operators.grid import embed, fast_size, grid_fft, grid_ifft, window
from torchtv.operators.padding import fold, pad
from torchtv.typing import ArrayLike

BOUNDARIES = ("periodic", "reflect", "replicate", "zero", "valid")
_MOST_DIRECT_TAPS = 16  # one pass a tap: past this, a pair of FFTs is quicker


class Blur(Operator, batched=True):
    """True convolution, `y[i] = Σ psf[k] x[i + size // 2 − k]`, as `scipy.ndimage.convolve`.

    Args:
        psf: `(h, w)`, `(C, h, w)` or `(B, C, h, w)`, taken as it is: not normalised.
        boundary: "periodic", "reflect", "replicate" or "zero" keep the size. "valid" keeps the
            pixels that need nothing from outside, `size − 1` fewer on each axis.
        ndim: The number of last axes that are convolved.
    """

    psf: Tensor

    def __init__(self, psf: ArrayLike, boundary: str = "periodic", *, ndim: int = 2) -> None:
        super().__init__()
        psf = as_finite(psf, "psf")
        if psf.is_complex():
            raise TypeError("psf must be real; for a complex filter use `Linear`")
        if psf.ndim < ndim or psf.numel() == 0:
            raise ValueError(f"psf needs {ndim} non-empty axes, but has shape {tuple(psf.shape)}")
        self.hold("psf", psf)
        self.boundary, self.ndim = one_of(boundary, BOUNDARIES, "boundary"), ndim
        self.periodic = boundary == "periodic"

    @property
    def margins(self) -> list[tuple[int, int]]:
        """How far an output pixel reaches before and after itself, on each axis."""
        return [((size - 1) // 2, size // 2) for size in self.psf.shape[-self.ndim :]]

    @property
    def corner(self) -> list[int]:
        """Where a periodic or "valid" output starts, in the circular convolution of the input."""
        return [0 if self.periodic else before for before, _ in self.margins]

    def transfer(self, x: Tensor, grid: Sequence[int], psf: Tensor | None = None) -> Tensor:
        """The psf's transform about its centre, laid out as `grid_fft(x, grid)`."""
        kernel = self._tensors(x)[0] if psf is None else psf

        def transform() -> Tensor:
            # Folding puts the centre at the origin, and wraps a psf larger than the grid.
            sizes = [size + sum(m) for size, m in zip(grid, self.margins, strict=True)]
            margins = [(after, before) for before, after in self.margins]
            wrapped = fold(embed(kernel, [0] * self.ndim, sizes), margins, "periodic")
            return grid_fft(wrapped.to(x.dtype), grid)

        return self._memo.get("transfer", (tuple(grid), x.dtype), [kernel], transform)

    def apply_forward(self, x: Tensor, psf: Tensor) -> Tensor:
        self.check(x)
        direct = self._is_direct()
        if self.periodic and not direct:
            return self._filter(x, psf, x.shape[-self.ndim :], conjugate=False)
        x = self._extend(x)
        outer = x.shape[-self.ndim :]
        inner = [size - sum(margin) for size, margin in zip(outer, self.margins, strict=True)]
        if min(inner) < 1:
            raise ValueError(f"psf {tuple(psf.shape)} leaves no valid pixel of {tuple(x.shape)}")
        if direct:
            (tap, at), *others = self._taps(psf)
            y = tap * window(x, at, inner)
            for tap, at in others:
                y.addcmul_(tap, window(x, at, inner))
            return y
        y = self._filter(x, psf, [fast_size(size) for size in outer], conjugate=False)
        return window(y, [before for before, _ in self.margins], inner)

    def apply_adjoint(self, y: Tensor, psf: Tensor) -> Tensor:
        self.check(y)
        direct, inner = self._is_direct(), y.shape[-self.ndim :]
        if self.periodic and not direct:
            return self._filter(y, psf, inner, conjugate=True)
        outer = [size + sum(margin) for size, margin in zip(inner, self.margins, strict=True)]
        if direct:
            x = y.new_zeros((*y.shape[: -self.ndim], *outer))
            for tap, at in self._taps(psf):
                window(x, at, inner).addcmul_(tap, y)
        else:
            grid = [fast_size(size) for size in outer]
            y = embed(y, [before for before, _ in self.margins], grid)
            x = window(self._filter(y, psf, grid, conjugate=True), [0] * self.ndim, outer)
        return x if self.boundary == "valid" else fold(x, self.margins, self.boundary)

    def held_gradients(self, x: Tensor, y: Tensor, psf: Tensor) -> tuple[Tensor]:
        # The correlation of the extended input with y, at the lags that the taps stand for.
        x = self._extend(x)
        grid = [fast_size(size) for size in x.shape[-self.ndim :]]
        lags = grid_ifft(grid_fft(x, grid) * grid_fft(y.to(x.dtype), grid).conj(), grid, x).real
        lags = window(lags, [0] * self.ndim, psf.shape[-self.ndim :])
        return (lags.flip(tuple(range(-self.ndim, 0))).sum_to_size(psf.shape),)

    def like_output(self, x: Tensor) -> Tensor:
        if self.boundary != "valid":
            return x
        reach = [sum(margin) for margin in self.margins]
        return window(x, reach, x.shape[-self.ndim :])  # cut short by the edge

    def squared_norm(self, x: Tensor) -> Tensor:
        if self.periodic:
            return abs2(self.transfer(x, x.shape[-self.ndim :])).amax()
        magnitudes = self._tensors(x)[0].abs()
        row_sum = magnitudes.flatten(-self.ndim).sum(-1).amax()
        if self.boundary in ("valid", "zero"):
            return row_sum.square()
        # Schur's test: edge pixels are used more than once, so their columns sum to more.
        ones = magnitudes.new_ones((*magnitudes.shape[: -self.ndim], *x.shape[-self.ndim :]))
        return row_sum * Blur(magnitudes, self.boundary, ndim=self.ndim).adjoint(ones).amax()

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        circular = self.periodic and grid == x.shape[-self.ndim :]
        if len(grid) == self.ndim and (circular or self.boundary == "valid"):
            return abs2(self.transfer(x, grid))
        return self.squared_norm(x)

    @property
    def is_positive(self) -> bool:
        return readable(self.psf) and bool(self.psf.amin() >= 0)

    @property
    def has_loose_spectrum(self) -> bool:
        return self.boundary not in ("periodic", "valid")

    def as_convolution(self, x: Tensor) -> Self | None:
        return self if self.ndim == x.ndim - 2 and self.boundary in ("periodic", "valid") else None

    def check(self, x: Tensor) -> None:
        """Refuse an input whose channels or batch do not match the psf."""
        check_axes("Blur", x, self.ndim)
        own = self.psf.shape[: -self.ndim]
        check_broadcast("psf: its leading shape", own, x.shape[: -self.ndim])

    def _is_direct(self) -> bool:
        return math.prod(self.psf.shape[-self.ndim :]) <= _MOST_DIRECT_TAPS

    def _extend(self, x: Tensor) -> Tensor:
        return x if self.boundary == "valid" else pad(x, self.margins, self.boundary)

    def _taps(self, psf: Tensor) -> list[tuple[Tensor, tuple[int, ...]]]:
        """Each tap, with the corner of the window of the extended input that it multiplies."""
        flipped = psf.flatten(-self.ndim).flip(-1)
        taps = flipped.reshape(*flipped.shape, *[1] * self.ndim).unbind(-self.ndim - 1)
        corners = itertools.product(*[range(size) for size in psf.shape[-self.ndim :]])
        return list(zip(taps, corners, strict=True))

    def _filter(self, x: Tensor, psf: Tensor, grid: Sequence[int], *, conjugate: bool) -> Tensor:
        transfer = self.transfer(x, grid, psf)
        return grid_ifft(grid_fft(x, grid) * (transfer.conj() if conjugate else transfer), grid, x)
