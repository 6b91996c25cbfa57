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
    """The model of any functional, by autograd. `step_scale` is the `stiffness` that it reports."""

    functional: Functional
    point: Tensor
    dual: Tensor
    step_scale: Tensor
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
        return self.step_scale


@dataclass(frozen=True)
class TangentNorm(Transparent):
    """The model of a group norm: a zero group stays 0, and any other is quadratic across z.

    Attributes:
        normal: z / |z| in each group, or 0 where that has no direction.
        inverse_curvature: |z| / weight, shaped as a weight. With `splits_mean`, that of the mean
            and that of the rest.
    """

    normal: Tensor
    inverse_curvature: Tensor
    over: tuple[int, ...]
    splits_mean: bool
    step_scale: Tensor

    @classmethod
    def of(
        cls, f: Functional, ahead: Tensor, step: Tensor, step_scale: Tensor
    ) -> "TangentNorm | None":
        """At `ahead` = p + step · z; None unless f sums lengths over the axes of real images."""
        if ahead.is_complex():
            return None
        if type(f) is GroupNorm and AXIS in f.over:
            least = 0 if f.delta is None else f.delta.unsqueeze(AXIS)
            normal, inverse = _linearised(ahead, f.over, f.radius(), step, least)
            return cls(normal, inverse, f.over, False, step_scale)
        if type(f) is not LumaChromaNorm:
            return None
        mean, over = ahead.mean(CHANNEL, keepdim=True), (CHANNEL, AXIS)
        radii = f.radius() / ahead.shape[CHANNEL] ** 0.5, f.radius() * f.mu.unsqueeze(AXIS)
        least = 0 if f.delta is None else f.delta.unsqueeze(AXIS)
        root = ahead.shape[CHANNEL] ** 0.5
        luma = _linearised(mean.expand_as(ahead), over, radii[0], step, root * least)
        chroma = _linearised(ahead - mean, over, radii[1], step, least)
        inverse = torch.cat([luma[1], chroma[1]], CHANNEL)
        return cls(luma[0] + chroma[0], inverse, over, True, step_scale)

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        def tangential(p: Tensor, normal: Tensor, inverse: Tensor) -> Tensor:
            along = (normal * p).sum(self.over, keepdim=True)
            return (p - along * normal) / (1 + step * inverse.unsqueeze(AXIS))

        if not self.splits_mean:
            return tangential(p, self.normal, self.inverse_curvature)
        mean, own = (z.mean(CHANNEL, keepdim=True).expand_as(z) for z in (p, self.normal))
        luma, chroma = self.inverse_curvature.split(1, CHANNEL)
        return tangential(mean, own, luma) + tangential(p - mean, self.normal - own, chroma)

    def stiffness(self, size: Tensor) -> Tensor:
        return self.step_scale


def _linearised(
    ahead: Tensor, over: tuple[int, ...], radius: Tensor, step: Tensor, least: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The normal and the inverse curvature, under Huber's function with δ = `least`."""
    length = squared_lengths(ahead, over).sqrt_()
    size = (length - radius).div_(step)
    normal = ahead * ((size > least) / length.clamp_min_(tiny(length)))
    inverse = size.clamp_min_(least).div_(radius.clamp_min(tiny(radius)))
    return normal, torch.where(radius > 0, inverse, 1 / tiny(inverse)).squeeze(AXIS)
