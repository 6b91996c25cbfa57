"""A functional's second-order model at a point z with a subgradient p, as a function of the change.

The prox of the model's conjugate is the derivative of the functional's own, at p + step · z.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchtv._base.memo import Memo
from torchtv._base.tensors import tiny
from torchtv.functionals.base import Functional, Transparent
from torchtv.functionals.norms import AXIS, CHANNEL, GroupNorm, LumaChromaNorm, squared_lengths


@dataclass(frozen=True)
class Tangent(Transparent):
    """The model of any functional, by autograd. `pace` is the `stiffness` that it reports."""

    functional: Functional
    point: Tensor
    dual: Tensor
    pace: Tensor
    memo: Memo = field(default_factory=Memo, repr=False, compare=False)

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        @torch.enable_grad()
        def record() -> tuple[Tensor, Tensor]:
            ahead = (self.dual + step * self.point).requires_grad_()
            return self.functional.conjugate_prox(ahead, step), ahead

        # The derivative of a prox is symmetric, so pulling back is pushing forward.
        new, ahead = self.memo.get("graph", None, [step], record)
        return torch.autograd.grad(new, ahead, p, retain_graph=True)[0]

    def stiffness(self, size: Tensor) -> Tensor:
        return self.pace


@dataclass(frozen=True)
class TangentNorm(Transparent):
    """The model of a sum of lengths: where one is 0 it must stay so, and any other resists turning.

    Attributes:
        normal: z / |z| in each group, or 0 where that has no direction.
        bend: |z| / weight, shaped as a weight; with `splits_mean`, of the mean and of the rest.
    """

    normal: Tensor
    bend: Tensor
    over: tuple[int, ...]
    splits_mean: bool
    pace: Tensor

    @classmethod
    def of(cls, f: Functional, ahead: Tensor, step: Tensor, pace: Tensor) -> "TangentNorm | None":
        """At `ahead` = p + step · z; None unless f sums lengths over the axes of real images."""
        if ahead.is_complex():
            return None
        if type(f) is GroupNorm and AXIS in f.over:
            least = 0 if f.delta is None else f.delta.unsqueeze(AXIS)
            return cls(*_turned(ahead, f.over, f.radius(), step, least), f.over, False, pace)
        if type(f) is not LumaChromaNorm:
            return None
        mean, over = ahead.mean(CHANNEL, keepdim=True), (CHANNEL, AXIS)
        radii = f.radius() / ahead.shape[CHANNEL] ** 0.5, f.radius() * f.mu.unsqueeze(AXIS)
        parts = zip((mean.expand_as(ahead), ahead - mean), radii, strict=True)
        normals, bends = zip(
            *(_turned(z, over, radius, step, 0) for z, radius in parts), strict=True
        )
        return cls(normals[0] + normals[1], torch.cat(bends, CHANNEL), over, True, pace)

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        def across(p: Tensor, normal: Tensor, bend: Tensor) -> Tensor:
            along = (normal * p).sum(self.over, keepdim=True)
            return (p - along * normal) / (1 + step * bend.unsqueeze(AXIS))

        if not self.splits_mean:
            return across(p, self.normal, self.bend)
        mean, own = (z.mean(CHANNEL, keepdim=True).expand_as(z) for z in (p, self.normal))
        luma, chroma = self.bend.split(1, CHANNEL)
        return across(mean, own, luma) + across(p - mean, self.normal - own, chroma)

    def stiffness(self, size: Tensor) -> Tensor:
        return self.pace


def _turned(
    ahead: Tensor, over: tuple[int, ...], radius: Tensor, step: Tensor, least: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The normal and the bend, for lengths that Huber's function rounds off below `least`."""
    length = squared_lengths(ahead, over).sqrt_()
    size = (length - radius).div_(step)
    normal = ahead * ((size > least) / length.clamp_min_(tiny(length)))
    bend = size.clamp_min_(least).div_(radius.clamp_min(tiny(radius)))
    return normal, torch.where(radius > 0, bend, 1 / tiny(bend)).squeeze(AXIS)
