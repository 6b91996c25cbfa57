"""A model of real noise: its variance grows with the signal, and neighbours are correlated."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.devices import widest
from torchtv._base.tensors import per_channel, probe, tiny
from torchtv.noise.grain import Grain
from torchtv.noise.local import local_mean
from torchtv.noise.margins import Margins

SEED = 0x7C3A_91E5  # none that a user would pick, or the probe would copy their simulated noise
DARKEST = 0.1  # of the mean variance, added to all so that black is smoothed too
_UNEVEN = 3.0  # the variance at one end of the range over that at the other
_MIDDLE_FREQUENCY = 0.14  # cycles a pixel along each axis


@dataclass(frozen=True)
class NoiseModel:
    """Noise of variance `offset + gain * value` and spectrum exp(Σ `correlation` · cos ω).

    Every field starts with the axes `(B, C)`.
    """

    variance: Tensor
    """The mean variance over the part of the image that has any noise."""

    gain: Tensor
    offset: Tensor

    correlation: Tensor
    """`(B, C, ndim)`: about twice the correlation of neighbours along each axis."""

    grain: Grain | None = None
    """Where it has power, it stands in place of the gain, the offset and the correlation."""

    margins: Margins | None = None

    @property
    def sigma(self) -> Tensor:
        """`(B,)`: the root of the mean variance over the channels that have any noise."""
        noisy = (self.variance > 0).sum(1).clamp_min(1)
        return (self.variance.sum(1) / noisy).sqrt()

    @classmethod
    def white(cls, variance: Tensor, gain: Tensor, offset: Tensor, ndim: int) -> "NoiseModel":
        """Uncorrelated noise that is alike in all channels, from `(B,)` values."""
        variance, gain, offset = (v.to(widest(v))[:, None] for v in (variance, gain, offset))
        return cls(variance, gain, offset, variance.new_zeros(len(variance), 1, ndim))

    def middle_power(self) -> Tensor:
        """`(B, C)`: the power at middle frequencies, which for white noise is its variance."""
        cosine = math.cos(2 * math.pi * _MIDDLE_FREQUENCY)
        cosines = self.correlation.new_full((1, self.correlation.shape[2]), cosine)
        return self.variance * spectrum(cosines, self.correlation)[..., 0]

    def with_grain(self, grain: Grain | None) -> "NoiseModel":
        if grain is None:
            return self
        variance = torch.where(grain.variance > 0, grain.variance.to(self.variance), self.variance)
        return dataclasses.replace(self, variance=variance, grain=grain)

    def is_uneven(self, low: Tensor, high: Tensor) -> Tensor:
        """`(B,)`: whether the noise varies much over images with these `(B, C)` ranges."""
        ends = torch.stack([self.offset + self.gain * end.to(self.gain) for end in (low, high)])
        ends = ends.clamp_min(0) + DARKEST * self.variance
        uneven = ends.amax(0) > _UNEVEN * ends.amin(0)
        if self.grain is not None:
            uneven = uneven | (self.grain.variance > 0)
        return (uneven if self.margins is None else uneven | (self.margins.limit > 0)).any(1)

    def amplitude(self, images: Tensor) -> Tensor:
        """The noise's deviation at each sample of `(B, C, *size)` images, over its mean."""
        brightness = local_brightness(images)
        gain, offset, mean = (
            per_channel(v, images) for v in (self.gain, self.offset, self.variance)
        )
        relative = (offset + gain * brightness).clamp_min(0) / mean.clamp_min(tiny(mean) ** 2)
        amplitude = ((relative + DARKEST) / (1 + DARKEST)).sqrt()
        if self.grain is not None:
            grainy = per_channel(self.grain.variance, images) > 0
            amplitude = torch.where(grainy, self.grain.amplitude(brightness), amplitude)
        return (
            amplitude if self.margins is None else amplitude * self.margins.amplitude(images.real)
        )

    def draw(self, images: Tensor, white: Tensor | None = None) -> Tensor:
        """Noise like that of `(B, C, *size)` images, made of one image of `white` noise.

        By default that is the same at every call.
        """
        white = random_signs(images) if white is None else white
        noise = self._draw_fine(images, white)
        if self.grain is not None:
            coarse = self.grain.colour(white)
            coarse = coarse * self.grain.amplitude(local_brightness(images))
            noise = torch.where(per_channel(self.grain.variance, images) > 0, coarse, noise)
        return noise if self.margins is None else noise * self.margins.amplitude(images.real)

    def _draw_fine(self, images: Tensor, noise: Tensor) -> Tensor:
        ndim = images.ndim - 2
        if self.correlation.any():
            axes = [torch.fft.fftfreq(n, device=images.device) for n in images.shape[2:]]
            cosines = torch.cos(2 * math.pi * torch.cartesian_prod(*axes)).reshape(-1, ndim)
            power = spectrum(cosines, self.correlation.float()).unflatten(2, images.shape[2:])
            dims = tuple(range(-ndim, 0))
            noise = torch.fft.ifftn(torch.fft.fftn(noise, dim=dims) * power.sqrt(), dim=dims)
            noise = noise if images.is_complex() else noise.real
        gain, offset = (per_channel(v, images) for v in (self.gain, self.offset))
        return noise * (offset + gain * images.real).clamp_min(0).sqrt()


def local_brightness(images: Tensor) -> Tensor:
    """The mean of enough neighbours that the noise hardly shows in it."""
    return local_mean(images.real, (12, 3, 1)[images.ndim - 3])


def random_signs(like: Tensor) -> Tensor:
    """±1 for one image of a batch: of all white noise, it estimates a trace with least scatter."""
    return probe(like[:1], SEED).sgn()


def spectrum(cosines: Tensor, correlation: Tensor) -> Tensor:
    """The noise's power, of mean 1, at `(frequencies, axes)` cosines, for `(..., axes)` fits."""
    power = (correlation[..., None, :] * cosines).sum(-1).exp()
    return power / torch.special.i0(correlation).prod(-1, keepdim=True)
