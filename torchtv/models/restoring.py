"""The model for any linear operator."""

from typing import Unpack, cast

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, per_image, tiny
from torchtv.models.assemble import ModelKeywords, assemble
from torchtv.operators import Operator
from torchtv.operators.foreign import Physics, as_operator, unstacked
from torchtv.problem import Problem
from torchtv.typing import ArrayLike

_START_STEPS = 4


def restoring(
    data: Tensor, operator: Operator | Physics, weight: ArrayLike, **keywords: Unpack[ModelKeywords]
) -> Problem:
    """D(operator(u), data) + weight · R(u), where `operator.H(data)` is `(B, C, *size)`.

    The operator may be a deepinv `LinearPhysics`, as for `torchtv.restore`.
    """
    measured, operator = unstacked(data, operator)
    data, operator = cast(Tensor, measured), as_operator(operator)
    return assemble(data, operator, _least_squares_start(data, operator), weight, **keywords)


def _least_squares_start(data: Tensor, operator: Operator) -> Tensor:
    """A few steepest-descent steps from zero: enough to have the image's scale, not its noise."""
    residual = operator.adjoint(data)
    x = torch.zeros_like(residual)
    for _ in range(_START_STEPS):
        change = operator.normal(residual)
        length = image_dot(residual, residual) / image_dot(residual, change).clamp_min(tiny(x) ** 2)
        x, residual = x + per_image(length, x) * residual, residual - per_image(length, x) * change
    return x
