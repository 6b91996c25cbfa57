"""The terms of iterative regularisation."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, image_sum, per_image, safe_sqrt, tiny
from torchtv.functionals.base import Transparent
from torchtv.functionals.distances import Distance
from torchtv.functionals.norms import AXIS, CHANNEL, Penalty, squared_lengths
from torchtv.functionals.roots import monotone_root, quotient


@dataclass(frozen=True)
class Tilted(Transparent):
    """distance(z) − ⟨tilt, z⟩."""

    separable: ClassVar[bool] = True
    distance: Distance
    tilt: Tensor

    @property
    def target(self) -> Tensor:
        return self.distance.target

    def value(self, z: Tensor) -> Tensor:
        return self.distance.value(z) - image_dot(self.tilt, z)

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return self.distance.prox(z + step * self.tilt, step)


class _Part(NamedTuple):
    """A field, its pixelwise lengths, and their factor in a norm."""

    field: Tensor
    lengths: Tensor
    factor: Tensor | float


@dataclass(frozen=True)
class HalfSquaredVariation(Penalty):
    """weight · ‖u‖² / 2N over N pixels, with ‖u‖ = Σ |u| / length + Σ |∇u|, the norm of BV.

    Its argument is `(B, C, 1 + ndim, *size)`: u, then ∇u. `weight` has one value an image.

    Attributes:
        typical: A guess at ‖u‖ / N for each image, from which solvers choose their steps.
        length: The unit of length, in pixels.
        over: The axes of the lengths | · |, as in `GroupNorm`.
        mu: If given, |∇u| is that of `LumaChromaNorm`.
    """

    typical: Tensor
    length: float = 1.0
    over: tuple[int, ...] = (CHANNEL, AXIS)
    mu: Tensor | None = None

    def norm(self, z: Tensor) -> Tensor:
        """‖u‖ / N for each image."""
        sums = [image_sum(part.factor * part.lengths) for part in self._parts(z)]
        return torch.stack(sums).sum(0) / _pixels(z)

    def value(self, z: Tensor) -> Tensor:
        return self.weight.flatten() * self.norm(z).square() * _pixels(z) / 2

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        """Clip each length at factor · w, where the norm of the cuts is w · step · N / weight."""
        parts, weight, scale = self._parts(p), self.weight.flatten(), step.flatten() * _pixels(p)

        def newton(w: Tensor) -> tuple[Tensor, Tensor]:
            total, slope = torch.zeros_like(w), torch.zeros_like(w)
            for _, lengths, factor in parts:
                cut = (lengths - factor * per_image(w, p)).relu()
                total = total + weight * _weighted_sum(cut, factor)
                slope = slope + weight * _weighted_sum(cut.sign(), factor**2)
            surplus = total - scale * w
            return quotient(surplus, total + scale * w), surplus / (slope + scale)

        w = per_image(monotone_root(newton, (weight * self.typical).expand(len(p))), p)
        value, *gradient = (
            field * (factor * w / torch.maximum(lengths, factor * w + tiny(p)))
            for field, lengths, factor in parts
        )
        return torch.cat([value, sum(gradient[1:], gradient[0])], AXIS)

    def stiffness(self, size: Tensor) -> Tensor:
        return super().stiffness(size) * self.typical

    def _parts(self, z: Tensor) -> list[_Part]:
        """The orthogonal parts of z that the norm measures apart."""
        gradient = z[:, :, 1:]
        fields: list[tuple[Tensor, Tensor | float]] = [(z[:, :, :1], 1 / self.length)]
        if self.mu is None:
            fields += [(gradient, 1.0)]
        else:
            mean = gradient.mean(CHANNEL, keepdim=True).expand_as(gradient)
            fields += [(mean, z.shape[CHANNEL] ** -0.5), (gradient - mean, self.mu.unsqueeze(AXIS))]
        return [_Part(v, safe_sqrt(squared_lengths(v, self.over)), factor) for v, factor in fields]


def _pixels(z: Tensor) -> int:
    return z.shape[AXIS + 1 :].numel()


def _weighted_sum(values: Tensor, factor: Tensor | float) -> Tensor:
    return image_sum(factor * values) if isinstance(factor, Tensor) else factor * image_sum(values)
