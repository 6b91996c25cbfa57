"""A problem as a smooth part and a part with a prox, once its penalties are Huber-smoothed."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv.problem import Problem, Term
from torchtv.solvers.core import quadratic
from torchtv.solvers.on_dual import dual
from torchtv.solvers.on_primal.geometry import Geometry, geometry_of
from torchtv.solvers.on_primal.smoothing import S, Smoothed
from torchtv.solvers.parts import gradual


class Envelope(NamedTuple):
    """Each penalty that is not smooth is replaced by its Moreau envelope.

    For TV that is Huber's function, quadratic for differences up to `smoothing`.
    """

    problem: Problem
    smoothing: Tensor

    @property
    def geometry(self) -> Geometry:
        geometry = geometry_of(self.problem)
        assert geometry is not None
        return geometry

    def duals(self, x: Tensor) -> tuple[Tensor, ...]:
        """The gradient of each smoothed penalty at K x."""
        duals, geometry = [], self.geometry
        for term in self.problem.penalties:
            f, z = term.functional, term.operator(x)
            if geometry.has_term(term):
                duals.append(torch.zeros_like(z))
            elif f.curvature() is None:
                curvature = per_image(self._curvature(term), z)
                duals.append(f.conjugate_prox(curvature * z, curvature))
            else:
                duals.append(f.gradient(z))
        return tuple(duals)

    def gradient(self, x: Tensor) -> Tensor:
        """The direction of steepest ascent in the problem's `Geometry`."""
        forces = [term.gradient(x) for term in self._smooth_terms()]
        slope = quadratic.total([dual.pull(self.problem, self.duals(x), x), *forces], x)
        return self.geometry.direction(slope)

    def step(self, state: gradual.Progress) -> Tensor:
        """1 / the Lipschitz constant of `gradient`, for each image."""
        bound = gradual.lipschitz(self.problem, state, self._smooth_terms())
        geometry = self.geometry
        for term in self.problem.penalties:
            if not geometry.has_term(term):
                bound = bound + self._curvature(term) * gradual.norm_of(self.problem, state, term)
        return gradual.reciprocal(bound * geometry.stretch(state.x))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The prox of the bounds, and of the fit if it has one: for a constraint, a projection."""
        return self.geometry.prox(x, step)

    def _smooth_terms(self) -> list[Term]:
        terms = [self.problem.fit, *([self.problem.smooth] if self.problem.smooth else [])]
        return [term for term in terms if not self.geometry.has_term(term)]

    def _curvature(self, term: Term) -> Tensor:
        f = term.functional
        own = f.curvature()
        value = f.stiffness(self.smoothing) if own is None else own
        assert value is not None
        return value * torch.ones_like(self.smoothing)


class OnEnvelope(Smoothed[S]):
    """A solver that descends on `Envelope`."""

    bias = 0.5

    def objection(self, problem: Problem) -> str | None:
        return envelope_objection(problem)

    def duals(self, problem: Problem, state: S) -> tuple[Tensor, ...]:
        return Envelope(problem, state.smoothing).duals(state.x)


def envelope_objection(problem: Problem) -> str | None:
    geometry = geometry_of(problem)
    if geometry is None:
        return "needs a fit that is smooth, or has a prox in closed form together with any bounds"
    size = problem.start.real.new_ones(len(problem.start))
    for f in (term.functional for term in problem.penalties if not geometry.has_term(term)):
        if f.curvature() is None and f.stiffness(size) is None:
            return f"cannot smooth the term {type(f).__name__}"
    return None
