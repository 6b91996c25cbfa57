"""The one analysis of a task's data.

It holds numbers only. Its maps are made on demand for any part of the data, so that an analysis of
a sample serves every tile of a large image.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.ranges import clipped, robust_range
from torchtv._base.tensors import tiny
from torchtv.analysis import defects
from torchtv.noise.estimate import estimate_noise
from torchtv.noise.model import NoiseModel

_HARMLESS = 0.008
_NARROW = 0.25  # the share of a psf's light in its brightest tap
_LEAST_DEVIATION = 1e-3  # of the range: without noise, any ripple would count as a defect
_UNEQUAL_NOISE, _UNEQUAL_RANGE = 3.0, 6.0
_TRIPLES = 4096  # of neighbours, in which the finest detail is measured


@dataclass(frozen=True)
class Analysis:
    """What `(B, C, *size)` data says about itself.

    Attributes:
        low, high: `(B, C)`: the range of the ordinary samples.
    """

    low: Tensor
    high: Tensor
    noise: NoiseModel

    def tamed(self, data: Tensor) -> Tensor:
        """The data, with its extreme samples clipped to the range."""
        return clipped(data, self.low, self.high)

    def excess(self, data: Tensor) -> Tensor:
        """How far each sample lies outside the range, in ranges."""
        return (data - self.tamed(data)).abs() / self._span(data)

    def defects(self, data: Tensor, psf: Tensor) -> Tensor:
        """True at the hot, dead and saturated samples of real data that `psf` has blurred."""
        floor = _LEAST_DEVIATION * self._span(data)
        typical = (
            self.noise.variance.sqrt()
            .to(data)
            .reshape(*self.noise.variance.shape, *floor.shape[2:])
        )
        # A sample that is off by little, in deviations and in ranges, does no harm.
        deviation = typical.maximum(floor).maximum(
            (5 * typical).minimum(_HARMLESS * self._span(data))
        )
        # A hot pixel may be the greatest value, and hide the plateau under it.
        struck = defects.outliers(data, psf, deviation)
        rest = torch.where(struck, self.low.to(data).reshape(floor.shape), data)
        # Under a narrow psf the neighbours say little of a saturated sample, and a star would fade.
        is_implied = psf.amax() < _NARROW * psf.flatten(2 - data.ndim).sum(-1).amax()
        return struck | (defects.saturated(rest, deviation) & is_implied)

    def _span(self, data: Tensor) -> Tensor:
        span = (self.high - self.low).to(data.real)
        return span.clamp_min(tiny(span)).reshape(*span.shape, *[1] * (data.ndim - 2))


def analyse(
    data: Tensor,
    known: Tensor | None = None,
    noise: NoiseModel | None = None,
    *,
    photons: bool = False,
    white: bool = False,
) -> Analysis:
    """Analyse `(B, C, *size)` data, whose missing samples hold stand-ins and are not `known`.

    The noise is estimated, with the options of `fit_noise`, unless it is given.
    """
    data = data.detach()
    noise = noise or estimate_noise(data, known, photons=photons, white=white)
    return Analysis(*robust_range(data, 2), noise)


def has_unequal_channels(data: Tensor) -> bool:
    """Whether in any image, by its range or its finest detail, one channel would drown another."""
    if data.shape[1] == 1:
        return False
    low, high = robust_range(data, 2)
    triples = data.flatten(2)[..., : data[0, 0].numel() // 3 * 3].unflatten(2, (-1, 3))
    triples = clipped(triples[:, :, :: triples.shape[2] // _TRIPLES + 1], low, high)

    def exceeds(values: Tensor, ratio: float) -> Tensor:
        least = values.where(values > 0, torch.inf).amin(1)  # an empty channel does no harm
        return (values.amax(1) > ratio * least).any()

    detail = triples.diff(2).abs().sum((2, 3))
    return bool(exceeds(high - low, _UNEQUAL_RANGE) | exceeds(detail, _UNEQUAL_NOISE))
