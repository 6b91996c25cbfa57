"""Bounds on values."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchtv.functionals.base import Indicator


@dataclass(frozen=True)
class Box(Indicator):
    """The constraint lower ≤ z ≤ upper, with numbers or tensors that broadcast against z."""

    separable: ClassVar[bool] = True
    lower: Tensor | float = -math.inf
    upper: Tensor | float = math.inf

    def project(self, z: Tensor) -> Tensor:
        return torch.clamp(torch.clamp(z, min=self.lower), max=self.upper)  # type: ignore[arg-type]

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        return self.project(z)

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        if not isinstance(self.lower, Tensor) and self.lower == 0 and self.upper == math.inf:
            return p.clamp_max(0)
        return super().conjugate_prox(p, step)
