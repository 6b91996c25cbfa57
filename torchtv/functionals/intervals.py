"""The data term of quantised measurements."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchtv._base.tensors import image_sum
from torchtv.functionals.base import Transparent


@dataclass(frozen=True)
class Intervals(Transparent):
    """½ Σ precision · (z − target)², with each z held within `reach` of its target.

    With no precision it is the constraint alone.
    """

    separable: ClassVar[bool] = True
    target: Tensor
    reach: Tensor
    precision: Tensor | None = None

    def value(self, z: Tensor) -> Tensor:
        if self.precision is None:
            return z.new_zeros(len(z))
        return image_sum(self.precision * (z - self.target).square()) / 2

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        offset = z - self.target
        if self.precision is not None:
            offset = offset / (1 + step * self.precision)
        return self.target + torch.clamp(offset, -self.reach, self.reach)
