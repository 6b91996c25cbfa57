"""Sampling the trigonometric polynomial through an image's pixels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv.operators.padding import fold, pad
from torchtv.operators.samplers.gridding import Gridding, Toeplitz, fits_toeplitz, precise
from torchtv.operators.samplers.sampling import Sampler
from torchtv.typing import ArrayLike


class FourierSampling(Sampler, batched=True):
    """The values of the periodic, band-limited interpolant, `Re Σₙ aₙ exp(2πi n·p / shape)`.

    The aₙ are the image's Fourier coefficients, for n from `−(shape // 2)`. The real and imaginary
    parts of a complex image are interpolated alike. `normal` costs four FFTs and no interpolation.

    Args:
        positions: `(..., 2)` as (row, column), with pixel centres at the integers.
        shape: The image's `(H, W)`, which is also its period.
        per_image: The first axis of `positions` is the batch's.
    """

    prefers_normal = True

    def __init__(
        self, positions: ArrayLike, shape: Sequence[int], *, per_image: bool = False
    ) -> None:
        super().__init__(positions, shape, per_image)
        # An even side's highest frequency stands at both ends, which keeps real images real.
        self._margins = [(0, 1 - side % 2) for side in self.shape]
        band = [side // 2 * 2 + 1 for side in self.shape]
        self._gridding, self._toeplitz = Gridding(band), Toeplitz(band)

    def _sample(self, images: Tensor, points: Tensor) -> Tensor:
        values = self._gridding._forward(self._analyse(images), self._omega(points))
        return values if images.is_complex() else values.real

    def _spread(self, values: Tensor, points: Tensor) -> Tensor:
        return self._synthesise(self._gridding._adjoint(values + 0j, self._omega(points)), values)

    def _slopes(self, images: Tensor, points: Tensor) -> Tensor:
        slopes = self._gridding.slopes(self._analyse(images), self._omega(points))
        slopes = slopes * (-2 * math.pi / points.new_tensor(self.shape))
        return slopes if images.is_complex() else slopes.real

    def normal(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        if not fits_toeplitz(x, weights):
            return super().normal(x, weights)
        images, (positions,) = self._grouped(x, self.shape), self._tensors(x)
        if weights is None:
            weights = positions.new_ones(())
        # Weights that the images share need one multiplier, not one each.
        shared = math.prod(weights.shape[: max(weights.ndim - len(self._layout), 0)]) == 1
        leading = [1] * (x.ndim - 2) if shared else [*x.shape[:-2]]
        leading[: self.per_image] = x.shape[: self.per_image]

        def multiplier() -> Tensor:
            values = self._values(weights.to(positions).expand((*leading, *self._layout)))
            return self._toeplitz.multiplier(values, self._omega(self._points(positions)))

        gain = self._memo.get("multiplier", tuple(leading), [positions, weights], multiplier)
        band = self._toeplitz.apply(self._analyse(images), gain)
        return self._synthesise(band, x).reshape(x.shape)

    def _omega(self, points: Tensor) -> Tensor:
        points = precise(points)
        period = points.new_tensor(self.shape)
        return points.remainder(period) * (-2 * math.pi / period)

    def _analyse(self, images: Tensor) -> Tensor:
        spectrum = torch.fft.fftshift(torch.fft.fft2(images, norm="forward"), (-2, -1))
        return pad(spectrum, self._margins, "periodic") * self._shares(spectrum)

    def _synthesise(self, band: Tensor, like: Tensor) -> Tensor:
        spectrum = fold(band * self._shares(band), self._margins, "periodic")
        images = torch.fft.ifft2(torch.fft.ifftshift(spectrum, (-2, -1)))
        return images if like.is_complex() else images.real

    def _shares(self, like: Tensor) -> Tensor:
        """Each frequency's share of its coefficient: ½ at the two ends of an even side."""
        own = pad(like.real.new_ones(self.shape), self._margins, "zero")
        return (own + own.flip(0, 1)) / 2
