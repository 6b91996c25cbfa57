"""A problem as a smooth part and a part with a prox, once its penalties are Huber-smoothed."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv.problem import Problem, Term
from torchtv.solvers.core import quadratic
from torchtv.solvers.on_dual import dual
from torchtv.solvers.on_primal.smoothing import S, Smoothed
from torchtv.solvers.parts import gradual
from torchtv.solvers.splitting.chambolle_pock import ChambollePock


class Envelope(NamedTuple):
    """Each penalty that is not smooth is replaced by its Moreau envelope.

    For TV that is Huber's function, quadratic for differences up to `smoothing`.
    """

    problem: Problem
    smoothing: Tensor

    def duals(self, x: Tensor) -> tuple[Tensor, ...]:
        """The gradient of each smoothed penalty at K x."""
        duals = []
        for term in self.problem.penalties:
            f, z = term.functional, term.operator(x)
            if f.curvature() is None:
                bend = per_image(self._curvature(term), z)
                duals.append(f.conjugate_prox(bend * z, bend))
            else:
                duals.append(f.gradient(z))
        return tuple(duals)

    def gradient(self, x: Tensor) -> Tensor:
        forces = [term.gradient(x) for term in _smooth_terms(self.problem)]
        return quadratic.total([dual.pull(self.problem, self.duals(x), x), *forces], x)

    def step(self, state: gradual.Progress) -> Tensor:
        """1 / the Lipschitz constant of `gradient`, for each image."""
        bound = gradual.lipschitz(self.problem, state, _smooth_terms(self.problem))
        for term in self.problem.penalties:
            bound = bound + self._curvature(term) * gradual.norm_of(self.problem, state, term)
        return gradual.reciprocal(bound)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The prox of the bounds, and of the fit if it has one: for a constraint, a projection."""
        fit = _fit_with_prox(self.problem)
        return self.problem.within_bounds(x if fit is None else fit.prox(x, step))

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
    if _fit_with_prox(problem) is None and problem.fit.functional.curvature() is None:
        return "needs a fit that is smooth, or has a prox in closed form together with any bounds"
    size = problem.start.real.new_ones(len(problem.start))
    for f in (term.functional for term in problem.penalties):
        if f.curvature() is None and f.stiffness(size) is None:
            return f"cannot smooth the term {type(f).__name__}"
    return None


def _fit_with_prox(problem: Problem) -> Term | None:
    return ChambollePock.split(problem).prox


def _smooth_terms(problem: Problem) -> list[Term]:
    fit = [] if _fit_with_prox(problem) else [problem.fit]
    return [*fit, *([problem.smooth] if problem.smooth else [])]
