"""Conjugate gradients (Hestenes and Stiefel, 1952), for problems that are wholly quadratic."""

import dataclasses
from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor

from torchtv.functionals import SquaredDistance
from torchtv.operators.select import Identity
from torchtv.problem import Problem, Term
from torchtv.solvers.base import Solver
from torchtv.solvers.core import quadratic
from torchtv.solvers.core.iteration import Factors
from torchtv.solvers.parts.linear_solve import (
    Krylov,
    LinearMap,
    SpectralWeights,
    fourier_filter,
    spectral_multiplier,
)
from torchtv.solvers.registry import named

_ROUNDINGS = 2  # a residual of this many roundings is noise, which a singular system amplifies


@dataclass(frozen=True)
class State:
    krylov: Krylov
    multiplier: Tensor | None

    @property
    def x(self) -> Tensor:
        return self.krylov.x


@named("conjugate-gradient")
class ConjugateGradient(Solver[State]):
    """Solve the normal equations of a Gaussian fit with `regularizer="h1"` or a weight of 0.

    Samples of infinite confidence are held fixed, as in harmonic inpainting. On irregular samples
    this is the ACT algorithm of Feichtinger, Gröchenig and Strohmer (1995).

    Args:
        preconditioner: Weights on the unknown's Fourier coefficients: a tensor laid out as `fftn`
            of it, or a function of |ω| in radians a pixel. A solve that is cut short has moved
            mostly where they are large, so a decay such as `lambda w: (1 + w) ** -2` regularises.
    """

    def __init__(
        self, preconditioner: SpectralWeights | None = None, **factors: Unpack[Factors]
    ) -> None:
        super().__init__(**factors)
        self.preconditioner = preconditioner

    def objection(self, problem: Problem) -> str | None:
        if not all(
            quadratic.is_quadratic(t) or quadratic.has_no_weight(t) for t in problem.penalties
        ):
            return 'needs regularizer="h1" or a weight of 0'
        return quadratic.quadratic_objection(_without_exact(problem)[0])

    def init(self, problem: Problem) -> State:
        x, (free, held) = problem.start, _without_exact(problem)
        if held is not None:
            x = problem.distance.keep_exact(x)
        multiplier = spectral_multiplier(self.preconditioner, x)
        terms, precondition = quadratic.quadratic_terms(free), _restricted(multiplier, held)
        krylov = Krylov.begin(x, -quadratic.gradient(terms, x), precondition, 0)
        with torch.no_grad():
            rounding = _ROUNDINGS * torch.finfo(x.dtype).eps
            whole = Krylov.begin(x, quadratic.hessian(terms, x), precondition, rounding)
        floor = torch.maximum(whole.floor, rounding**2 * krylov.energy.detach())
        return State(krylov._replace(floor=floor), multiplier)

    def step(self, problem: Problem, state: State) -> State:
        free, held = _without_exact(problem)
        terms = quadratic.quadratic_terms(free)
        krylov = state.krylov.advance(
            lambda direction: quadratic.hessian(terms, direction),
            _restricted(state.multiplier, held),
            self.primal_factor,
        )
        return State(krylov, state.multiplier)


def _without_exact(problem: Problem) -> tuple[Problem, Tensor | None]:
    """The problem without the pixels that its fit holds exactly, and where those are."""
    f = problem.fit.functional
    if not (type(f) is SquaredDistance and isinstance(problem.fit.operator, Identity)):
        return problem, None
    if f.confidence is None or not f.has_exact:
        return problem, None
    fit = Term(SquaredDistance(f.target, f.confidence.nan_to_num(posinf=0.0)))
    return dataclasses.replace(problem, fit=fit), f.confidence.isinf()


def _restricted(multiplier: Tensor | None, held: Tensor | None) -> LinearMap:
    weigh = fourier_filter(multiplier)
    return weigh if held is None else lambda x: weigh(x.masked_fill(held, 0)).masked_fill(held, 0)
