"""A model of real noise: its variance grows with the signal, and neighbours are correlated."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._tensors import probe

SEED = 0x7C3A_91E5  # none that a user would pick, or the probe would copy their simulated noise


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

    @property
    def sigma(self) -> Tensor:
        """`(B,)`: the root of the mean variance over the channels that have any noise."""
        noisy = (self.variance > 0).sum(1).clamp_min(1)
        return (self.variance.sum(1) / noisy).sqrt()

    @classmethod
    def white(cls, variance: Tensor, gain: Tensor, offset: Tensor, ndim: int) -> "NoiseModel":
        """Uncorrelated noise that is alike in all channels, from `(B,)` values."""
        variance, gain, offset = (v.double()[:, None] for v in (variance, gain, offset))
        return cls(variance, gain, offset, variance.new_zeros(len(variance), 1, ndim))

    def draw(self, images: Tensor) -> Tensor:
        """Noise like that of `(B, C, *size)` images, from a seed that is the same for each."""
        ndim, noise = images.ndim - 2, random_signs(images)
        if self.correlation.any():
            axes = [torch.fft.fftfreq(n, device=images.device) for n in images.shape[2:]]
            cosines = torch.cos(2 * math.pi * torch.cartesian_prod(*axes)).reshape(-1, ndim)
            power = spectrum(cosines, self.correlation.float()).unflatten(2, images.shape[2:])
            dims = tuple(range(-ndim, 0))
            noise = torch.fft.ifftn(torch.fft.fftn(noise, dim=dims) * power.sqrt(), dim=dims)
            noise = noise if images.is_complex() else noise.real
        gain, offset = (v[(..., *[None] * ndim)].to(images.real) for v in (self.gain, self.offset))
        return noise * (offset + gain * images.real).clamp_min(0).sqrt()


def random_signs(like: Tensor) -> Tensor:
    """±1 for one image of a batch: of all white noise, it estimates a trace with least scatter."""
    return probe(like[:1], SEED).sgn()


def spectrum(cosines: Tensor, correlation: Tensor) -> Tensor:
    """The noise's power, of mean 1, at `(frequencies, axes)` cosines, for `(..., axes)` fits."""
    power = (correlation[..., None, :] * cosines).sum(-1).exp()
    return power / torch.special.i0(correlation).prod(-1, keepdim=True)
