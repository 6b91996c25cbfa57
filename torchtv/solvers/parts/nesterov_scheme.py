"""Nesterov's (2005) scheme on one variable, which is an image or a dual field."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import per_image


class Scheme(NamedTuple):
    """Minimise a smooth function plus one with a prox, such as a constraint.

        yᵏ   = prox(xᵏ − ηᵏ / L),    ηᵏ the gradient at xᵏ
        zᵏ   = prox(x⁰ − Σᵢ (i + 1) / 2 · ηⁱ / L)
        xᵏ⁺¹ = (2 zᵏ + (k + 1) yᵏ) / (k + 3)

    Attributes:
        ahead: xᵏ, where the next gradient is taken.
        summed: The argument of z's prox.
        total_step: The sum of the steps in it.
    """

    ahead: Tensor
    summed: Tensor
    total_step: Tensor

    @classmethod
    def begin(cls, x: Tensor) -> "Scheme":
        return cls(x, x, per_image(x.real.new_zeros(len(x)), x))

    def advance(
        self, slope: Tensor, step: Tensor, count: Tensor, prox: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, "Scheme"]:
        """yᵏ and the next state, from ηᵏ, 1 / L and k."""
        step, count = per_image(step, slope), per_image(count, slope)
        y = prox(torch.addcmul(self.ahead, step, slope, value=-1), step)
        long_step = step * (count + 1) / 2
        summed = torch.addcmul(self.summed, long_step, slope, value=-1)
        total_step = self.total_step + long_step
        ahead = torch.addcmul(y, 2 / (count + 3), prox(summed, total_step) - y)
        return y, Scheme(ahead, summed, total_step)
