"""The state of `TextureADMM`, which its fused twin shares."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv.operators.differences.neumann import LaplacianFilter


@dataclass(frozen=True)
class State:
    """The cartoon is the image less ∇ᵀ `field`.

    Attributes:
        duals: That of the regulariser and, unless its cost is quadratic, that of the field.
        sigmas: The two penalties.
        force: ∇ᵀ of the first dual.
        marks: The cartoon, the field and the duals at the last check.
        scale: The problem's unknown is the field over this; None if it has no such unknown.
    """

    cartoon: Tensor
    field: Tensor
    duals: tuple[Tensor, ...]
    sigmas: tuple[Tensor, ...]
    force: Tensor
    inverse: LaplacianFilter
    marks: tuple[Tensor, ...]
    scale: float | None

    @property
    def x(self) -> Tensor:
        if self.scale is None:
            return self.cartoon
        return torch.cat([self.cartoon, self.field.flatten(1, 2) / self.scale], 1)
