"""The Fourier transform on part of its own grid, as in Cartesian MRI."""

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, as_finite, readable
from torchtv.operators.base import Operator, check_axes, check_broadcast
from torchtv.typing import ArrayLike


class CartesianFourier(Operator, batched=True):
    """`mask * fftshift(fftn(ifftshift(maps * x), norm="ortho"))`, over the last `ndim` axes.

    The origin of the image and of k-space is at `size // 2`. `normal` needs no shifts, and
    transforms only the axes along which the mask varies.

    Args:
        mask: True or 1 where k-space is sampled. It broadcasts onto the output, so `(W,)` keeps
            whole columns, and `(B, 1, H, W)` gives each image its own.
        maps: Coil maps, `(coils, *shape)` or `(B, coils, *shape)`. The map is then from
            `(B, 1, *shape)` to `(B, coils, *shape)`. For a series `(B, 1, T, H, W)` they are
            `(1, coils, 1, H, W)`.
        ndim: 2 by default, but 3 for a mask `(D, H, W)` with maps `(coils, D, H, W)`.

    Examples:
        >>> import torch, torchtv
        >>> every_other_column = torch.arange(4) % 2 == 0
        >>> torchtv.operators.CartesianFourier(every_other_column)(torch.ones(4, 4)).real[2]
        tensor([0., 0., 4., 0.])
    """

    prefers_normal = True
    mask: Tensor

    def __init__(
        self, mask: ArrayLike, maps: ArrayLike | None = None, *, ndim: int | None = None
    ) -> None:
        super().__init__()
        mask = as_finite(mask, "mask")
        if mask.is_complex():
            raise TypeError("mask must be real or boolean, such as `(kspace != 0).any(0)`")
        self.hold("mask", mask)
        maps = None if maps is None else as_finite(maps, "maps")
        if ndim is None:
            ndim = 3 if maps is not None and (mask.ndim, maps.ndim) == (3, 4) else 2
        if ndim not in (1, 2, 3):
            raise ValueError(f"ndim must be 1, 2 or 3, not {ndim!r}")
        self.ndim, self._has_maps, self.periodic = ndim, maps is not None, maps is None
        if maps is not None:
            if maps.ndim <= ndim:
                raise ValueError(
                    f"maps must be (coils, *shape) with {ndim} sides, not {tuple(maps.shape)}"
                )
            self.hold("maps", maps)

    def apply_forward(self, x: Tensor, mask: Tensor, maps: Tensor | None = None) -> Tensor:
        return mask * centred_fft(self._to_coils(x, mask, maps), self.ndim)

    def apply_adjoint(self, y: Tensor, mask: Tensor, maps: Tensor | None = None) -> Tensor:
        self._check_kspace(y, mask)
        return self._from_coils(centred_ifft(mask * y, self.ndim), maps)

    def held_gradients(
        self, x: Tensor, y: Tensor, mask: Tensor, maps: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        full = centred_fft(self._to_coils(x, mask, maps), self.ndim)
        by_mask = (y * full.conj()).real.sum_to_size(mask.shape)
        if maps is None:
            return (by_mask,)
        by_maps = (centred_ifft(mask * y, self.ndim) * x.conj()).sum_to_size(maps.shape)
        return by_mask, by_maps if maps.is_complex() else by_maps.real

    def normal(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        mask, *maps = self._tensors(x)
        coils = self._to_coils(x, mask, *maps)
        if x.numel() == 0 or x.dtype.itemsize < 4:
            return super().normal(x, weights)
        inputs = [mask] if weights is None else [mask, weights]
        gain = self._memo.get("gain", mask.dtype, inputs, lambda: self._gain(mask, weights))
        # What lies between the shifts is a circular convolution, which commutes with them.
        if axes := [axis for axis in range(-self.ndim, 0) if gain.shape[axis] > 1]:
            coils = torch.fft.ifftn(torch.fft.fftn(coils, dim=axes) * gain, dim=axes)
        else:
            coils = gain * coils
        return self._from_coils(coils, *maps)

    def squared_norm(self, x: Tensor) -> Tensor:
        mask, *maps = self._tensors(x)
        peaks = [abs2(own).sum(self._coil_axis(own)).amax() for own in maps]
        return mask.square().amax() * (peaks[0] if peaks else 1)

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        if self._has_maps or not x.is_complex() or grid != tuple(x.shape[-self.ndim :]):
            return self.squared_norm(x)
        return self._gain(self._tensors(x)[0], None).real

    @property
    def has_loose_spectrum(self) -> bool:
        return self._has_maps

    def gram(self, x: Tensor) -> Tensor | None:
        return None if self._has_maps or not x.is_complex() else self._tensors(x)[0].square()

    def _gain(self, mask: Tensor, weights: Tensor | None) -> Tensor:
        """Each sample's factor in the FFT's own order, of length 1 on axes where it is constant."""
        gain = mask.square() if weights is None else mask.square() * weights
        gain = gain[(None,) * (self.ndim - gain.ndim)]
        axes = tuple(range(-self.ndim, 0))
        if readable(gain) and not gain.requires_grad:
            for axis in axes:
                first = gain.narrow(axis, 0, 1)
                gain = first if (gain == first).all() else gain
        return torch.fft.ifftshift(gain, axes) + 0j

    def _coil_axis(self, maps: Tensor) -> int:
        return min(-self.ndim - 1, 1 - maps.ndim)

    def _check_kspace(self, y: Tensor, mask: Tensor) -> None:
        check_axes("CartesianFourier", y, self.ndim)
        check_broadcast("mask of shape", mask.shape, y.shape)

    def _to_coils(self, x: Tensor, mask: Tensor, maps: Tensor | None = None) -> Tensor:
        if maps is not None:
            axis, sides = self._coil_axis(maps), tuple(maps.shape[-self.ndim :])
            if x.shape[-self.ndim :] != sides or (x.ndim >= -axis and x.shape[axis] != 1):
                raise ValueError(
                    f"with maps {tuple(maps.shape)} and ndim={self.ndim}, CartesianFourier expects "
                    f"images of size {sides} with one channel, not {tuple(x.shape)}"
                )
            check_broadcast("maps: their batch", maps.shape[:axis], x.shape[:axis])
            x = maps * x
        self._check_kspace(x, mask)
        return x

    def _from_coils(self, coils: Tensor, maps: Tensor | None = None) -> Tensor:
        if maps is None:
            return coils
        axis, sides = self._coil_axis(maps), maps.shape[-self.ndim :]
        has_coils = coils.ndim >= -axis and coils.shape[axis] == maps.shape[axis]
        if not has_coils or coils.shape[-self.ndim :] != sides:
            raise ValueError(
                f"k-space of shape {tuple(coils.shape)} does not fit maps {tuple(maps.shape)}: "
                "both must have the same coils and sides"
            )
        return (maps.conj() * coils).sum(axis, keepdim=True)


def centred_fft(x: Tensor, ndim: int) -> Tensor:
    """The orthonormal transform of the last axes, with both origins at `size // 2`."""
    axes = tuple(range(-ndim, 0))
    spectrum = torch.fft.fftn(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho")
    return torch.fft.fftshift(spectrum, axes)


def centred_ifft(y: Tensor, ndim: int) -> Tensor:
    axes = tuple(range(-ndim, 0))
    image = torch.fft.ifftn(torch.fft.ifftshift(y, axes), dim=axes, norm="ortho")
    return torch.fft.fftshift(image, axes)
