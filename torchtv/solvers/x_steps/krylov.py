"""ADMM's x-update by a few steps of preconditioned conjugate gradients."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, per_image
from torchtv.functionals import Penalty
from torchtv.problem import Problem, Term
from torchtv.solvers.core import quadratic, steps
from torchtv.solvers.parts.preconditioner import Multilevel, Spectral, is_local
from torchtv.solvers.x_steps.base import ADMMState, Ascended, Ascent, Tuning, XStep, on_x

_SIGMA_PER_STIFFNESS = 3.0
_LATE_STEPS = 6  # of conjugate gradients, once the warm-up is over


class Search(NamedTuple):
    """A direction d, with ∇²h d, Σ σᵢ Kᵢᴴ Kᵢ d, their sum M d, and ⟨d, M d⟩."""

    direction: Tensor
    hessian_product: Tensor
    penalty_product: Tensor | None
    product: Tensor
    energy: Tensor


@dataclass(frozen=True, kw_only=True)
class State(ADMMState):
    """Products are updated by recurrence, so that a step takes only those of its new direction.

    Attributes:
        relaxed: x̄.
        gradient: ∇h(x).
        force: Σ Kᵢᴴ pᵢ.
        penalty_gradient: Σ σᵢ Kᵢᴴ Kᵢ (x − x̄).
    """

    x: Tensor
    relaxed: Tensor
    gradient: Tensor
    force: Tensor
    penalty_gradient: Tensor
    search: Search
    preconditioner: Multilevel | Spectral


class KrylovStep(XStep[State]):
    """h sums the quadratic terms. M is constant, so the directions are never restarted."""

    warm_up = 12  # some sixty steps
    biases = (4.0, 4.0)  # a large penalty also makes M easier to invert

    def split_terms(self, problem: Problem) -> list[Term]:
        terms = [term for term in problem.terms[1:] if not quadratic.is_quadratic(term)]
        return [*terms, on_x(problem.bounds)] if problem.bounds else terms

    def init(self, problem: Problem, tuning: Tuning) -> State:
        return self.init_at(problem, problem.start, self.first_sigmas(problem, tuning))

    def first_sigmas(self, problem: Problem, tuning: Tuning) -> tuple[Tensor, ...]:
        """There are none if every weight is 0: a split would then only slow the search."""
        x, terms = problem.start, self.split_terms(problem)
        if all(map(_is_zero, terms)):
            return ()
        first = _SIGMA_PER_STIFFNESS * steps.stiffness(problem)
        if tuning.sigma is not None:
            first = tuning.sigma * torch.ones_like(first)
        peak = tuning.dual_factor * first * problem.penalties[0].operator.squared_norm(x)
        return tuple(
            peak / term.operator.squared_norm(x) / (64 if term.functional is problem.bounds else 1)
            for term in terms
        )

    def init_at(
        self, problem: Problem, x: Tensor, sigmas: tuple[Tensor, ...], density: Tensor | None = None
    ) -> State:
        (fit, *smooth), terms = _smooth_terms(problem), self.split_terms(problem)[: len(sigmas)]
        x, zeros = problem.distance.keep_exact(x), torch.zeros_like(x)
        gains = [(steps.curvature(term, x), term.operator) for term in smooth]
        gains += [(sigma, term.operator) for sigma, term in zip(sigmas, terms, strict=True)]
        return State(
            duals=steps.zero_duals(problem, terms),
            sigmas=sigmas,
            x=x,
            relaxed=x,
            gradient=_gradient(problem, x),
            force=zeros,
            penalty_gradient=zeros,
            search=Search(zeros, zeros, zeros if terms else None, zeros, x.real.new_zeros(len(x))),
            preconditioner=Multilevel.of(problem, fit, gains)
            if is_local(problem)
            else Spectral.of(problem, fit, gains, density),
        )

    def with_sigmas(self, problem: Problem, state: State, sigmas: tuple[Tensor, ...]) -> State:
        density = getattr(state.preconditioner, "density", None)
        fresh = self.init_at(problem, state.x, sigmas, density)
        if not state.duals or [p.shape for p in state.duals] != [p.shape for p in fresh.duals]:
            return fresh
        pairs = zip(self.split_terms(problem), state.duals, strict=True)
        force = quadratic.total((term.pull(p, state.x) for term, p in pairs), state.x)
        return dataclasses.replace(fresh, duals=state.duals, force=force)

    def refreshed(self, problem: Problem, state: State) -> State:
        return dataclasses.replace(state, gradient=_gradient(problem, state.x))

    def ascents(self, problem: Problem, state: State, tuning: Tuning) -> list[Ascent]:
        pairs = zip(self.split_terms(problem), state.sigmas, strict=False)
        return [(term, state.relaxed, sigma) for term, sigma in pairs]

    def solve(self, problem: Problem, state: State, ascended: Ascended, tuning: Tuning) -> State:
        smooth, terms = _smooth_terms(problem), self.split_terms(problem)[: len(ascended)]
        x, gradient, penalty_gradient = state.x, state.gradient, state.penalty_gradient
        search, force, residual, count = state.search, state.force, gradient, 1

        def line_search() -> None:
            """Move to the exact minimum along the search direction."""
            nonlocal x, gradient, penalty_gradient, residual
            ratio = _ratio(image_dot(residual, search.direction), search.energy)
            length = per_image(-tuning.primal_factor * ratio, x)
            x = x.addcmul(length, search.direction)
            gradient = gradient.addcmul(length, search.hessian_product)
            if search.penalty_product is None:
                residual = gradient
            else:
                penalty_gradient = penalty_gradient.addcmul(length, search.penalty_product)
                residual = residual.addcmul(length, search.product)

        if terms:
            force = quadratic.total((part for _, part in ascended if part is not None), x)
            residual = state.force.lerp(force, 2 / tuning.relaxation)
            residual.add_(gradient).add_(penalty_gradient)
            line_search()  # the right-hand side has changed, and the last direction is free
            count = 2 if isinstance(state.preconditioner, Multilevel) else 3
            count = _LATE_STEPS if state.checks > self.warm_up else count
        for _ in range(count):
            guess = state.preconditioner(residual)
            search = _next_search(search, guess, smooth, terms, state.sigmas)
            line_search()
        state = dataclasses.replace(state, x=x, gradient=gradient, force=force, search=search)
        if not terms:
            return state
        return dataclasses.replace(
            state,
            relaxed=state.relaxed.lerp(x, tuning.relaxation),
            penalty_gradient=(1 - tuning.relaxation) * penalty_gradient,
        )


def _smooth_terms(problem: Problem) -> list[Term]:
    others = filter(quadratic.is_quadratic, problem.terms[1:])
    return [quadratic.without_exact(problem.fit), *others]


def _is_zero(term: Term) -> bool:
    f = term.functional
    return isinstance(f, Penalty) and quadratic.has_no_weight(term) and not f.weight.requires_grad


def _gradient(problem: Problem, x: Tensor) -> Tensor:
    gradient = quadratic.gradient(_smooth_terms(problem), x)
    return gradient if problem.load is None else gradient - problem.load


def _next_search(
    last: Search, guess: Tensor, smooth: list[Term], split: list[Term], sigmas: tuple[Tensor, ...]
) -> Search:
    """The preconditioned residual `guess`, made conjugate to the last direction."""
    beta = per_image(_ratio(image_dot(guess, last.product), last.energy), guess)
    direction = guess.addcmul(beta, last.direction, value=-1)
    product = by_hessian = quadratic.hessian(smooth, direction)
    by_penalties = None
    if split:
        pairs = zip(sigmas, split, strict=True)
        normals = (per_image(sigma, guess) * t.operator.normal(direction) for sigma, t in pairs)
        by_penalties = quadratic.total(normals, guess)
        product = by_hessian + by_penalties
    return Search(direction, by_hessian, by_penalties, product, image_dot(direction, product))


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    """Each image's quotient, or 0 once its search has converged."""
    return above / torch.threshold(below, torch.finfo(below.dtype).tiny, math.inf)
