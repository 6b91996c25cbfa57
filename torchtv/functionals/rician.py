"""A convex data term for the magnitude of a signal in complex Gaussian noise."""

import itertools
import math
from dataclasses import dataclass, field
from functools import reduce
from typing import ClassVar

import torch
from torch import Tensor

from torchtv._base.tensors import image_sum
from torchtv.functionals.distances import Distance

FLOOR = math.sqrt(math.pi / 2)
"""The mean magnitude of noise alone, over the deviation of its real or imaginary part."""

# Signals and their mean magnitudes, in deviations. The last is where the floor is taken to end.
_KNOTS = ((0.0, FLOOR), (1.0, 1.5486), (1.75, 2.0669), (3.0, 3.1726), (6.0, 6.0839), (16.0, 16.0))
_SLOPES = [*[(d - b) / (c - a) for (a, b), (c, d) in itertools.pairwise(_KNOTS)], 1.0]
_LINES = [(mean - slope * at, slope) for (at, mean), slope in zip(_KNOTS, _SLOPES, strict=True)]


def mean_magnitude(signal: Tensor, sigma: Tensor) -> Tensor:
    """The mean of Rice's distribution, as a convex broken line, so that its prox is closed."""
    return reduce(torch.maximum, [level * sigma + slope * signal for level, slope in _LINES])


def signal_of(mean: Tensor, sigma: Tensor) -> Tensor:
    """The inverse of `mean_magnitude`, which is negative under the floor."""
    return reduce(torch.minimum, [(mean - level * sigma) / slope for level, slope in _LINES])


@dataclass(frozen=True)
class RicianDistance(Distance):
    """The function with slope confidence² · (mean_magnitude(z) − target), and a least value of 0.

    That slope is 0 on average at the true signal, so the floor goes. Rice's likelihood has the
    same property, but is not convex. Far above the floor this is `SquaredDistance`.
    """

    separable: ClassVar[bool] = True
    least_curvature: ClassVar[float] = _SLOPES[0]
    sigma: Tensor = field(kw_only=True)

    def value(self, z: Tensor) -> Tensor:
        best = signal_of(self.target, self.sigma)
        total = _SLOPES[0] * (z - best).square()
        for (at, _), (before, after) in zip(_KNOTS[1:], itertools.pairwise(_SLOPES), strict=True):
            past, best_past = (z - at * self.sigma).relu(), (best - at * self.sigma).relu()
            bend = past.square() - best_past.square() - 2 * best_past * (z - best)
            total = total + (after - before) * bend
        return image_sum(self.finite_confidence() ** 2 * total) / 2

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        reach = step * self.finite_confidence() ** 2
        pulled = torch.addcmul(z, reach, self.target)
        roots = [(pulled - reach * self.sigma * a) / (1 + reach * b) for a, b in _LINES]
        return self.keep_exact(reduce(torch.minimum, roots))

    def gradient(self, z: Tensor) -> Tensor:
        return self.finite_confidence() ** 2 * (mean_magnitude(z, self.sigma) - self.target)

    def root_curvature(self, z: Tensor) -> Tensor:
        """The root of the second derivative at each sample."""
        passed = torch.stack([z >= at * self.sigma for at, _ in _KNOTS[1:]]).sum(0)
        return self.finite_confidence() * z.new_tensor(_SLOPES)[passed].sqrt()

    def curvature(self) -> Tensor | float | None:
        if self.confidence is None:
            return 1.0
        return None if self.has_exact else self.confidence.flatten(1).amax(1) ** 2
