"""Measures of texture: what oscillates is the divergence of a small field."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, image_sum, per_image, safe_sqrt
from torchtv.functionals.base import Indicator, Transparent
from torchtv.functionals.norms import CHANNEL, shrink_to_ball, squared_lengths
from torchtv.operators.base import constant
from torchtv.operators.differences.gradient import Gradient
from torchtv.operators.differences.neumann import laplacian_filter


@dataclass(frozen=True)
class OscillationEnergy(Transparent):
    """factor · ½‖z − target‖² in H⁻¹, which is ½ Σ (|∇p|² + p² / length²) for Δp = z − target.

    With no `length`, that is the least ½‖g‖² with div g = z − target. The mean must be zero.
    """

    target: Tensor
    factor: Tensor | float = 1.0
    length: float = math.inf

    def value(self, z: Tensor) -> Tensor:
        v = z - self.target
        potential = laplacian_filter(v, lambda e: torch.where(e > 0, self._gain(e) / e, 0))
        return image_dot(v, potential) / 2

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        v = z - self.target
        return self.target + laplacian_filter(v, lambda e: e / (e + step * self._gain(e)))

    def _gain(self, eigenvalues: Tensor) -> Tensor:
        return self.factor * (1 + self.length**-2 / torch.where(eigenvalues > 0, eigenvalues, 1))


@dataclass(frozen=True)
class StripeEnergy(Transparent):
    """½‖z − target‖², where that difference must be constant on each line of an image.

    The lines are the columns of the images for which `is_down` is 1, and the rows where it is 0.
    """

    target: Tensor
    is_down: Tensor

    def value(self, z: Tensor) -> Tensor:
        return image_sum((z - self.target).square()) / 2

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return self.target + self.stripes(z - self.target) / (1 + step)

    def stripes(
        self, v: Tensor, change: Callable[[Tensor], Tensor] = lambda means: means
    ) -> Tensor:
        """Each line at its mean, after a `change` to the `(B, C, lines)` means."""
        down = per_image(self.is_down, v)
        return down * change(v.mean(2))[:, :, None] + (1 - down) * change(v.mean(3))[..., None]


@dataclass(frozen=True)
class DivergenceSplit(Indicator):
    """The constraint u − scale · div g = target, on unknowns that begin with u and end with g."""

    target: Tensor
    scale: float

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        gradient, channels = Gradient(z.ndim - 2), self.target.shape[1]
        end = z.shape[1] - channels * gradient.ndim
        u, others, field = z[:, :channels], z[:, channels:end], z[:, end:]
        field = field.unflatten(1, (channels, -1))
        excess = torch.add(u - self.target, gradient.adjoint(field), alpha=self.scale)
        force = laplacian_filter(excess, lambda e: 1 / (1 + self.scale**2 * e))
        field = torch.sub(field, gradient(force), alpha=self.scale)
        return torch.cat([u - force, others, field.flatten(1, 2)], 1)


@dataclass(frozen=True)
class BoundedField(Indicator):
    """The constraint that a field, with its components as channels, is no longer than `radius`."""

    radius: Tensor

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return shrink_to_ball(z, (CHANNEL,), self.radius, 0.0)


@dataclass(frozen=True)
class FieldLength(Transparent):
    """factor · Σ over pixels of the length of a field, with its components as channels."""

    factor: float

    def value(self, z: Tensor) -> Tensor:
        return self.factor * image_sum(safe_sqrt(squared_lengths(z, (CHANNEL,))))

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        return shrink_to_ball(p, (CHANNEL,), constant(self.factor, p), 0.0)
