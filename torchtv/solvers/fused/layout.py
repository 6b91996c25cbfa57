"""Which terms the fused kernels cover, and their tensors in the kernels' layout."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import readable, tiny
from torchtv.functionals import (
    AbsoluteDistance,
    Box,
    GroupNorm,
    HalfSquare,
    KullbackLeibler,
    LumaChromaNorm,
    NuclearNorm,
    SquaredDistance,
)
from torchtv.functionals.distances import Distance
from torchtv.functionals.norms import AXIS, CHANNEL
from torchtv.functionals.tangents import TangentNorm
from torchtv.kernels import dual_rows, primal_rows
from torchtv.kernels.runtime import array
from torchtv.operators import Gradient
from torchtv.operators.select import Identity
from torchtv.problem import Problem, Term

_GROUPS = {
    (CHANNEL, AXIS): dual_rows.COUPLED,
    (AXIS,): dual_rows.CHANNELWISE,
    (): dual_rows.SEPARATE,
}
FITS = {
    SquaredDistance: primal_rows.SQUARED,
    AbsoluteDistance: primal_rows.ABSOLUTE,
    KullbackLeibler: primal_rows.POISSON,
}


class Norm(NamedTuple):
    """A penalty on the gradient. The slack of `dual_rows.dual_row` is σ · `delta`."""

    kind: int
    weight: Tensor
    mu: Tensor | None
    delta: Tensor | None
    geometry: dual_rows.Geometry
    normal: Tensor | None = None  # of a `TangentNorm`, whose inverse curvature stands as the weight

    def path(self, x: Tensor) -> dual_rows.Path:
        normals = None if self.normal is None else rows(self.normal, 3)
        return dual_rows.path_for(self.kind, x.shape[1], self.geometry[1], normals)

    def arguments(self, x: Tensor, sigma: Tensor, relaxation: float) -> tuple:
        """For the kernels: the weight, the kind, (B, 4) numbers, the geometry and the path."""
        slack = least_slack(x) if self.delta is None else sigma * self.delta.flatten()
        numbers = table(x, sigma, slack, self.mu, relaxation)
        return broadcast_rows(self.weight, x), self.kind, numbers, self.geometry, self.path(x)

    @property
    def has_backward(self) -> bool:
        is_plain = self.delta is self.normal is None and self.kind != dual_rows.NUCLEAR
        return is_plain and self.weight.shape[1] == 1


class Fit(NamedTuple):
    """A pointwise data term within bounds."""

    kind: int
    target: Tensor
    confidence: Tensor | None
    bounds: tuple[float, float]


def as_norm(term: Term, x: Tensor) -> Norm | None:
    f, gradient = term.functional, term.operator
    if type(gradient) is not Gradient or gradient.ndim != x.ndim - 2 or not _suits(x):
        return None
    inverse_spacing = np.array([1 / step for step in gradient.spacing], numpy_dtype(x))
    geometry, mu, delta = (x.shape[-2] if gradient.ndim > 1 else 1, inverse_spacing), None, None
    if type(f) is TangentNorm and (x.shape[1] == 3 or not f.splits_mean):
        kind = dual_rows.LUMA_CHROMA if f.splits_mean else _GROUPS[f.over]
        return Norm(kind, f.inverse_curvature, None, None, geometry, f.normal)
    if type(f) is GroupNorm and f.over in _GROUPS and f.factor is None:
        kind, delta = _GROUPS[f.over], f.delta
    elif type(f) is LumaChromaNorm and x.shape[1] == 3:
        kind, mu, delta = dual_rows.LUMA_CHROMA, f.mu, f.delta
    elif type(f) is NuclearNorm and (gradient.ndim < 3 or x.shape[1] == 1):
        kind = dual_rows.NUCLEAR if gradient.ndim == 2 and x.shape[1] > 1 else dual_rows.COUPLED
    elif type(f) is HalfSquare:
        kind, delta = dual_rows.QUADRATIC, x.new_ones(1)
    else:
        return None
    scalars = [value for value in (mu, delta) if value is not None]
    if any(value[0].numel() != 1 for value in scalars):
        return None
    if not all(readable(value) for value in (f.weight, *scalars)):
        return None
    return Norm(kind, f.weight, mu, delta, geometry)


def as_fit(problem: Problem) -> Fit | None:
    f, box, x = problem.fit.functional, problem.bounds or Box(), problem.start
    if not isinstance(f, Distance) or type(f) not in FITS or not _suits(x):
        return None
    lower, upper = box.lower, box.upper
    if isinstance(lower, Tensor) or isinstance(upper, Tensor):
        return None
    if not isinstance(problem.fit.operator, Identity) or f.target.shape != x.shape:
        return None
    unweighted = type(f) is SquaredDistance and f.confidence is None
    kind = primal_rows.UNWEIGHTED if unweighted else FITS[type(f)]
    return Fit(kind, f.target, f.confidence, (lower, upper))


def _suits(x: Tensor) -> bool:
    return x.dtype in (torch.float32, torch.float64) and x.numel() > 0 and readable(x)


def numpy_dtype(x: Tensor) -> type[np.floating]:
    return np.float32 if x.dtype == torch.float32 else np.float64


def rows(tensor: Tensor, leading: int = 2) -> np.ndarray:
    """The tensor as (*leading axes, rows, width); a view if it is contiguous."""
    return array(tensor).reshape(*tensor.shape[:leading], -1, tensor.shape[-1])


def broadcast_rows(values: Tensor | None, x: Tensor) -> np.ndarray:
    """A map (None for ones) with whole rows: just one, if they are all the same."""
    if values is None:
        return np.ones((1, 1, 1, x.shape[-1]), numpy_dtype(x))
    same = math.prod(values.shape[2:-1]) == 1
    size = (*values.shape[2:-1], x.shape[-1]) if same else x.shape[2:]
    return rows(values.detach().to(x.dtype).expand(*values.shape[:2], *size))


def table(x: Tensor, *columns: Tensor | np.ndarray | float | None) -> np.ndarray:
    """`(B, columns)` from numbers (None for zero) and values for each image."""
    numbers = np.empty((len(x), len(columns)), numpy_dtype(x))
    for index, column in enumerate(columns):
        value = column.detach().numpy().reshape(-1) if isinstance(column, Tensor) else column
        numbers[:, index] = 0 if value is None else value
    return numbers


def least_slack(x: Tensor) -> float:
    """Keeps 0 / 0 out of a projection on a ball of no size."""
    return 4 * tiny(x)
