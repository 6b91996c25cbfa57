"""The Fourier transform at scattered frequencies, as in non-Cartesian MRI."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, one_of, tiny
from torchtv.operators.base import Operator, check_broadcast
from torchtv.operators.grid import embed, grid_fft
from torchtv.operators.lanczos import largest_eigenvalue, scaled_to_bound
from torchtv.operators.padding import fold
from torchtv.operators.samplers.gridding import Gridding, Toeplitz, centred_indices, fits_toeplitz
from torchtv.operators.samplers.sampling import as_shape
from torchtv.typing import ArrayLike

_FLOOR = 0.05  # of the mean density, so that unsampled frequencies keep a bounded step


class NUFFT(Operator, batched=True):
    """`y[m] = Σₙ x[n] exp(−i ωₘ·(n − shape // 2))`, from `(..., *shape)` to `(..., M)`.

    This is torchkbnufft's convention. `normal` is a Toeplitz product, with no interpolation.

    Args:
        omega: `(len(shape), M)` in radians per pixel, or `(B, len(shape), M)` for a batch.
        shape: The image's one, two or three sides.
        smaps: Coil maps, `(coils, *shape)` or `(B, coils, *shape)`. The map is then from
            `(B, 1, *shape)` to `(B, coils, M)`.
        norm: "ortho" divides by the root of the oversampled grid's size, as torchkbnufft does.
        oversampling: The FFT's grid over the image's, from 1.25 to 4. Less saves memory and costs
            time; the accuracy stays.
    """

    prefers_normal = has_loose_spectrum = True
    omega: Tensor

    def __init__(
        self,
        omega: ArrayLike,
        shape: Sequence[int],
        smaps: ArrayLike | None = None,
        *,
        norm: str | None = None,
        oversampling: float = 2.0,
    ) -> None:
        super().__init__()
        self.shape = as_shape(shape, (1, 2, 3))
        omega = as_finite(omega, "omega")
        if omega.is_complex() or omega.ndim not in (2, 3) or omega.shape[-2] != len(self.shape):
            raise ValueError(
                f"omega must be real and ({len(self.shape)}, M), a row for each axis of the image, "
                f"but has shape {tuple(omega.shape)}"
            )
        if not 1.25 <= oversampling <= 4:
            raise ValueError(f"oversampling must be from 1.25 to 4, not {oversampling}")
        self.hold("omega", omega)
        if smaps is not None:
            smaps = as_finite(smaps, "smaps")
            if self.shape not in (smaps.shape[1:], smaps.shape[2:]):
                raise ValueError(f"smaps {tuple(smaps.shape)} must be (coils, *{self.shape})")
            self.hold("smaps", smaps)
        self._gain = 1.0
        if norm is not None and one_of(norm, ("ortho",), "norm"):
            self._gain = math.prod(oversampling * side for side in self.shape) ** -0.5
        self._gridding, self._toeplitz = Gridding(self.shape, oversampling), Toeplitz(self.shape)

    def apply_forward(self, x: Tensor, omega: Tensor, smaps: Tensor | None = None) -> Tensor:
        x = self._to_coils(x, smaps)
        y = self._gridding._forward(self._grouped(x, self.shape), self._points(omega))
        return self._gain * y.reshape(*x.shape[: -len(self.shape)], omega.shape[-1])

    def apply_adjoint(self, y: Tensor, omega: Tensor, smaps: Tensor | None = None) -> Tensor:
        x = self._gridding._adjoint(self._grouped(y + 0j, omega.shape[-1:]), self._points(omega))
        return self._from_coils(self._gain * x.reshape(*y.shape[:-1], *self.shape), smaps)

    def held_gradients(
        self, x: Tensor, y: Tensor, omega: Tensor, smaps: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        images = self._grouped(self._to_coils(x, smaps), self.shape)
        values, points = self._grouped(self._gain * y + 0j, omega.shape[-1:]), self._points(omega)
        by_omega = self._gridding._derivative(images, values, points)[0].mT.reshape(omega.shape)
        if smaps is None:
            return (by_omega,)
        coils = self._gridding._adjoint(values, points).reshape(*y.shape[:-1], *self.shape)
        by_smaps = (coils * x.conj()).sum_to_size(smaps.shape)
        return by_omega, by_smaps if smaps.is_complex() else by_smaps.real

    def normal(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        if not fits_toeplitz(x, weights):
            return super().normal(x, weights)
        omega, *smaps = self._tensors(x)
        coils = self._to_coils(x, *smaps)
        images, points = self._grouped(coils, self.shape), self._points(omega)
        factors = omega.new_ones(()) if weights is None else weights
        # Weights that the images share need one multiplier, not one each.
        shared = math.prod(factors.shape[:-1]) == 1
        leading = (len(points), 1) if shared else coils.shape[: -len(self.shape)]

        def multiplier() -> Tensor:
            values = factors.to(omega).flatten() if shared else factors.to(omega)
            values = self._grouped(values.expand(*leading, omega.shape[-1]), omega.shape[-1:])
            return self._gain**2 * self._toeplitz.multiplier(values, points)

        gain = self._memo.get("multiplier", tuple(leading), [omega, factors], multiplier)
        return self._from_coils(self._toeplitz.apply(images, gain).reshape(coils.shape), *smaps)

    def squared_norm(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            tensors, one = self._tensors(x), self._representative(x + 0j)
            return self._memo.get(
                "norm", one.shape, tensors, lambda: largest_eigenvalue(self.normal, one)
            )

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        if len(grid) != len(self.shape):
            return self.squared_norm(x)
        with torch.no_grad():
            one = self._representative(x)
            key = (one.shape, one.dtype, grid)
            return self._memo.get("spectrum", key, self._tensors(x), lambda: self._bound(one, grid))

    def _bound(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        """The density of the samples (T. Chan's circulant), scaled up until it bounds Aᴴ A."""
        points, origin = self._points(self._tensors(x)[0]), [0] * len(grid)
        kernel = self._toeplitz.kernel(torch.ones_like(points[:, None, :, 0]), points).mean((0, 1))
        for lags, side in zip(centred_indices(kernel.shape, x), self.shape, strict=True):
            kernel = kernel * (1 - lags.abs() / side)
        sizes = [side + size for side, size in zip(self.shape, grid, strict=True)]
        kernel = fold(embed(kernel, origin, sizes), [(side, 0) for side in self.shape], "periodic")
        density = grid_fft(kernel if x.is_complex() else kernel.real, grid).real.clamp_min(0)
        density = density + _FLOOR * density.mean() + tiny(density)
        return scaled_to_bound(self.normal, density, x, grid)

    def _representative(self, x: Tensor) -> Tensor:
        """The smallest input that meets every trajectory and every set of coil maps."""
        batches = [len(self.omega)] * (self.omega.ndim == 3)
        batches += [len(t) for t in self._tensors(x)[1:] if t.ndim == len(self.shape) + 2]
        return x.new_empty((max(batches, default=1), 1, *self.shape))

    def _points(self, omega: Tensor) -> Tensor:
        return omega.mT if omega.ndim == 3 else omega.mT[None]

    def _grouped(self, x: Tensor, last: Sequence[int]) -> Tensor:
        groups, leading = len(self._points(self.omega)), x.shape[: -len(last)]
        if x.shape[-len(last) :] != tuple(last) or (groups > 1 and leading[:1] != (groups,)):
            expected = ", ".join(map(str, [*[groups] * (groups > 1), "...", *last]))
            raise ValueError(f"NUFFT expected ({expected}), but the input is {tuple(x.shape)}")
        return x.reshape(groups, math.prod(leading) // groups, *last)

    def _to_coils(self, x: Tensor, smaps: Tensor | None = None) -> Tensor:
        x = x if x.is_complex() else x + 0j
        if smaps is None:
            return x
        if x.shape[-len(self.shape) - 1 :] != (1, *self.shape):
            expected = ", ".join(map(str, self.shape))
            raise ValueError(f"with smaps NUFFT expects (B, 1, {expected}), not {tuple(x.shape)}")
        axes = len(self.shape) + 1
        check_broadcast("smaps: its batch", smaps.shape[:-axes], x.shape[:-axes])
        return smaps * x

    def _from_coils(self, coils: Tensor, smaps: Tensor | None = None) -> Tensor:
        if smaps is None:
            return coils
        axis = -len(self.shape) - 1
        if coils.ndim < -axis or coils.shape[axis] != smaps.shape[axis]:
            raise ValueError(f"the data must have one row for each of {smaps.shape[axis]} coils")
        return (smaps.conj() * coils).sum(axis, keepdim=True)
