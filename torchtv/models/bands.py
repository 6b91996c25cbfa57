"""Denoising many bands in a basis that decorrelates them."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite
from torchtv.functionals import SquaredDistance
from torchtv.models.regularizers import Channelwise, Regularizer
from torchtv.operators import Gradient, Operator
from torchtv.operators.select import Identity
from torchtv.operators.transforms.colour import mixed
from torchtv.problem import Problem, Term

MANY = 5
"""Fewer channels are colours, perhaps with alpha, or dyes."""


@dataclass(frozen=True, eq=False)
class Bands(Regularizer):
    """Σ factors[k] · TV(component k), where the components are `basis @ (u / level)`.

    `level` is each band's `sigma` over their RMS. The fit's residuals are divided by it too.

    Attributes:
        basis: `(C, C)`, with orthonormal rows.
        sigma: `(C, 1)`, each band's noise.
        factors: `(C, 1)`, on the weight of each component.
    """

    basis: Tensor
    sigma: Tensor
    factors: Tensor

    __eq__, __hash__ = object.__eq__, object.__hash__  # tensors have no one truth value

    def components(self, images: Tensor) -> Tensor:
        """Of `(B, C, *size)` images."""
        return _Mixing(self.basis / self._level.mT)(images)

    def add_to(self, problem: Problem, weight: Tensor, gradient: Gradient) -> Problem:
        fit, start = problem.fit.functional, problem.start
        is_plain = isinstance(problem.fit.operator, Identity) and problem.bounds is None
        if not (type(fit) is SquaredDistance and is_plain and is_shared(fit.confidence)):
            raise ValueError(
                "this regularizer is for denoising Gaussian noise, with no bounds, and with one "
                "confidence for all bands"
            )
        if start.shape[1] != len(self.basis):
            raise ValueError(
                f"this regularizer is for {len(self.basis)} bands, not {start.shape[1]}"
            )
        factors = as_finite(self.factors, "factors").to(weight).reshape(-1, *[1] * (start.ndim - 2))
        rotated = dataclasses.replace(
            problem,
            start=(components := self.components(fit.target)),
            fit=Term(SquaredDistance(components, fit.confidence)),
            output=_Mixing(self._level * self.basis.mT),
        )
        return Channelwise().add_to(rotated, weight * factors, gradient)

    def reach(self, stiffness: float, tol: float, side: int) -> float:
        return super().reach(stiffness * float(self.factors.max()), tol, side)

    @property
    def _level(self) -> Tensor:
        return self.sigma / self.sigma.square().mean().sqrt()


def is_shared(confidence: Tensor | None) -> bool:
    """Whether all channels have one confidence, so that it also holds for their mixtures."""
    return confidence is None or bool((confidence == confidence[:, :1]).all())


class _Mixing(Operator):
    """A matrix on the channels of `(B, C, *size)` images."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        self.hold("matrix", matrix)

    def apply_forward(self, x: Tensor, matrix: Tensor) -> Tensor:
        return mixed(matrix.to(x.dtype), x)

    def apply_adjoint(self, y: Tensor, matrix: Tensor) -> Tensor:
        return self.apply_forward(y, matrix.mT)

    def held_gradients(self, x: Tensor, y: Tensor, matrix: Tensor) -> tuple[Tensor]:
        return (torch.einsum("bin,bjn->ij", y.flatten(2), x.conj().flatten(2)).real,)
