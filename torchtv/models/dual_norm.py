"""The regulariser of Jung, Resmerita and Vese: half the square of the norm of BV."""

import dataclasses
import math
import numbers

import torch
from torch import Tensor

from torchtv.functionals import GroupNorm, HalfSquaredVariation, LumaChromaNorm
from torchtv.functionals.norms import AXIS, CHANNEL
from torchtv.models.regularizers import checked_parameter
from torchtv.operators import Gradient, Operator
from torchtv.problem import Problem, Term
from torchtv.typing import ArrayLike


class ValueAndGradient(Operator):
    """Maps `(B, C, *size)` to `(B, C, 1 + ndim, *size)`: the image, then its gradient."""

    def __init__(self, gradient: Gradient) -> None:
        super().__init__()
        self.gradient = gradient

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        if adjoint:
            return x[:, :, 0] + self.gradient.adjoint(x[:, :, 1:])
        return torch.cat([x.unsqueeze(AXIS), self.gradient(x)], AXIS)

    def squared_norm(self, x: Tensor) -> Tensor:
        return 1 + self.gradient.squared_norm(x)

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        return 1 + self.gradient.spectrum(x, grid)


def with_dual_norm(problem: Problem, weight: ArrayLike, length: float | None = None) -> Problem:
    """The problem with weight · (Σ |u| / length + R(u))² / 2N as its penalty, for N pixels.

    R must be a norm of the gradient. `weight` is a number or one for each image. By default
    `length` is the side of a cube as large as the image, which makes the domain's measure one.
    """
    term, *others = problem.penalties
    f, gradient = term.functional, term.operator
    plain = (type(f) is GroupNorm or type(f) is LumaChromaNorm) and f.delta is None
    if others or type(gradient) is not Gradient or not plain:
        raise ValueError(
            'weight="dual-norm" needs regularizer="tv", "channelwise", "anisotropic" or '
            '"lumachroma" with the mean as luminance; weight="bregman" takes any'
        )
    weight = checked_parameter(problem, weight, "weight")
    if weight[0].numel() != 1:
        raise ValueError('the weight of "dual-norm" is a number or one for each image, not a map')
    if length is None:
        length = (problem.start[0, 0].numel() * math.prod(gradient.spacing)) ** (1 / gradient.ndim)
    if not (isinstance(length, numbers.Real) and float(length) > 0):
        raise ValueError(f"length must be a number above 0, not {length!r}")
    operator = ValueAndGradient(gradient)
    over, mu = getattr(f, "over", (CHANNEL, AXIS)), getattr(f, "mu", None)
    penalty = HalfSquaredVariation(weight, weight.new_ones(1), float(length), over, mu)
    penalty = dataclasses.replace(penalty, typical=penalty.norm(operator(problem.start)).detach())
    return dataclasses.replace(problem, penalties=(Term(penalty, operator),))
