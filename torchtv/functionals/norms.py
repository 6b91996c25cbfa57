"""Penalties on a field of differences `(B, C, ndim, *size)`."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, image_sum, safe_sqrt, tiny
from torchtv.functionals.base import Transparent

CHANNEL, AXIS = 1, 2


@dataclass(frozen=True)
class Penalty(Transparent):
    """A functional that a problem's `weight` multiplies.

    `weight` is `(B, C, *size)`, with length one on any axis along which it is constant.
    """

    weight: Tensor

    def radius(self) -> Tensor:
        """The weight, shaped to broadcast against the field."""
        return self.weight.unsqueeze(AXIS)

    def stiffness(self, size: Tensor) -> Tensor:
        return self.radius().flatten(1).mean(1) / size


def squared_lengths(z: Tensor, over: tuple[int, ...]) -> Tensor:
    return abs2(z).sum(over, keepdim=True) if over else abs2(z)


def shrink_to_ball(
    z: Tensor, over: tuple[int, ...], radius: Tensor, slack: Tensor | float
) -> Tensor:
    """Scale each group of `z` by radius / max(radius + slack, its length)."""
    length, inside = safe_sqrt(squared_lengths(z, over)), radius + slack
    return z * (radius / torch.where(length > inside, length, inside))


def _huber_lengths(z: Tensor, over: tuple[int, ...], delta: Tensor | None) -> Tensor:
    length = safe_sqrt(squared_lengths(z, over))
    if delta is None:
        return length
    rounded = torch.minimum(length, delta.unsqueeze(AXIS))
    return length - rounded + rounded.square() / (2 * delta.unsqueeze(AXIS))


@dataclass(frozen=True)
class GroupNorm(Penalty):
    """factor · Σ weight · |z|, with the Euclidean length taken `over` some axes.

    With `delta`, each length t becomes Huber's t² / 2δ up to δ and t − δ/2 above.
    """

    over: tuple[int, ...] = (CHANNEL, AXIS)
    delta: Tensor | None = None
    factor: Tensor | None = None

    def radius(self) -> Tensor:
        return (self.weight if self.factor is None else self.factor * self.weight).unsqueeze(AXIS)

    def value(self, z: Tensor) -> Tensor:
        return image_sum(self.radius() * _huber_lengths(z, self.over, self.delta))

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        slack = 0.0 if self.delta is None else step * self.delta.unsqueeze(AXIS)
        return shrink_to_ball(p, self.over, self.radius(), slack)

    def conjugate(self, p: Tensor) -> Tensor:
        if self.delta is None:
            return p.real.new_zeros(len(p))
        energy = self.delta.unsqueeze(AXIS) * abs2(p) / self.radius().clamp_min(tiny(p))
        return image_sum(energy) / 2

    def gradient(self, z: Tensor) -> Tensor:
        assert self.delta is not None, "only Huber's function is smooth"
        length = safe_sqrt(squared_lengths(z, self.over))
        return self.radius() * z / torch.maximum(length, self.delta.unsqueeze(AXIS))

    def curvature(self) -> Tensor | None:
        if self.delta is None:
            return None
        return (self.radius() / self.delta.unsqueeze(AXIS)).flatten(1).amax(1)


@dataclass(frozen=True)
class ScaledNorm(GroupNorm):
    """A `GroupNorm` that the problem's `mu` multiplies too."""

    mu: Tensor | None = None

    def radius(self) -> Tensor:
        return super().radius() if self.mu is None else self.mu.unsqueeze(AXIS) * super().radius()


@dataclass(frozen=True)
class LumaChromaNorm(Penalty):
    """Σ weight · (|m| + mu · |z − m|), with m the mean of the channels.

    The two parts are orthogonal, so the conjugate's prox projects each on its own ball. `delta`
    rounds both lengths, as in `GroupNorm`.
    """

    mu: Tensor
    delta: Tensor | None = None

    def value(self, z: Tensor) -> Tensor:
        mean = z.mean(CHANNEL, keepdim=True)
        luma, chroma = (_huber_lengths(v, (CHANNEL, AXIS), self.delta) for v in (mean, z - mean))
        return image_sum(self.radius() * (luma + self.mu.unsqueeze(AXIS) * chroma))

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        mean, over = p.mean(CHANNEL, keepdim=True), (CHANNEL, AXIS)
        slack = 0.0 if self.delta is None else step * self.delta.unsqueeze(AXIS)
        luma = shrink_to_ball(mean, over, self.radius() / p.shape[CHANNEL], slack)
        return luma + shrink_to_ball(p - mean, over, self.radius() * self.mu.unsqueeze(AXIS), slack)

    def conjugate(self, p: Tensor) -> Tensor:
        if self.delta is None:
            return p.real.new_zeros(len(p))
        mean, mu = p.mean(CHANNEL, keepdim=True), self.mu.unsqueeze(AXIS).clamp_min(tiny(p))
        squares = p.shape[CHANNEL] * abs2(mean) + abs2(p - mean) / mu
        return (
            image_sum(self.delta.unsqueeze(AXIS) * squares / self.radius().clamp_min(tiny(p))) / 2
        )


@dataclass(frozen=True)
class HalfSquare(Penalty):
    """½ Σ weight · z²."""

    separable: ClassVar[bool] = True

    def value(self, z: Tensor) -> Tensor:
        return image_sum(self.radius() * abs2(z)) / 2

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        return p * (self.radius() / (self.radius() + step))

    def conjugate(self, p: Tensor) -> Tensor:
        return image_sum(abs2(p) / self.radius().clamp_min(tiny(p))) / 2

    def gradient(self, z: Tensor) -> Tensor:
        return self.radius() * z

    def curvature(self) -> Tensor:
        return self.weight.flatten(1).amax(1)

    def stiffness(self, size: Tensor) -> Tensor:
        return super().stiffness(torch.ones_like(size))
