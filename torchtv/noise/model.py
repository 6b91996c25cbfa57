"""A model of real noise: its variance grows with the signal, and neighbours are correlated."""

from dataclasses import dataclass

import torch
from torch import Tensor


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


def spectrum(cosines: Tensor, correlation: Tensor) -> Tensor:
    """The noise's power, of mean 1, at `(frequencies, axes)` cosines, for `(..., axes)` fits."""
    power = (correlation[..., None, :] * cosines).sum(-1).exp()
    return power / torch.special.i0(correlation).prod(-1, keepdim=True)
