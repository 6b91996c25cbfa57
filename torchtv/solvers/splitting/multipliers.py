"""What a solution says about its fit: the dual variable, and the multipliers of a constraint."""

import dataclasses

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, image_sum, per_image, safe_sqrt
from torchtv.functionals import Ball, Penalty
from torchtv.problem import Problem, Term
from torchtv.solvers.core.solution import Solution
from torchtv.solvers.registry import default_solver
from torchtv.solvers.splitting.primal_dual import PrimalDual


def fit_dual(solution: Solution) -> Tensor:
    """The subgradient p of the fit at A x for which Aᴴ p balances the other terms."""
    problem, x = solution.problem, solution.x
    solver, state = default_solver(problem), solution.state
    assert isinstance(solver, PrimalDual)
    if type(state) is not type(solver.init(problem)):  # the default solver finds the duals
        state = solver(problem, state=state).state
    count = len(problem.penalties)
    if len(state.duals) > count:
        return state.duals[count]
    forces = [term.pull(p, x) for term, p in zip(problem.penalties, state.duals, strict=True)]
    forces += [problem.smooth.gradient(x)] if problem.smooth else []
    gram = problem.fit.operator.gram(x)
    assert gram is not None, "a fit with no dual variable has a prox"
    return -problem.fit.operator(sum(forces[1:], forces[0])) / torch.where(gram > 0, gram, 1)


@torch.no_grad()
def multipliers(solution: Solution) -> Tensor:
    """The `(B, regions)` γ for which a constrained solution also minimises Σ γₗ Dₗ + R."""
    ball = solution.problem.fit.functional
    assert isinstance(ball, Ball)
    found = getattr(solution.state, "multipliers", None)
    if found is None:
        # z + s p projects back on z with the multiplier s γ. A long s lets p outweigh z's error.
        z, p = solution.problem.fit.operator(solution.x), fit_dual(solution)
        misfit = image_sum(abs2(z - ball.target) * (ball.finite_confidence() > 0))
        step = 10 * safe_sqrt(misfit) / safe_sqrt(image_sum(abs2(p)))
        found = ball.multiplier(z + per_image(step, z) * p) / step[:, None]
        found = found if ball.limit is None else torch.minimum(found, ball.limit)
    return torch.where(ball.radius > 0, found, torch.inf)


def lagrangian(problem: Problem, gammas: Tensor) -> Problem:
    """Σ γₗ Dₗ + R for a constrained problem, over the mean γ: one region's D stays as it is."""
    ball = problem.fit.functional
    assert isinstance(ball, Ball)
    if problem.smooth:  # it has no weight to divide
        return dataclasses.replace(problem, fit=Term(ball.penalised(gammas), problem.fit.operator))
    mean = gammas.mean(1)
    distance = ball.penalised(None if ball.labels is None else gammas / mean[:, None])
    return dataclasses.replace(
        problem,
        fit=dataclasses.replace(problem.fit, functional=distance),
        penalties=tuple(reweighted(term, 1 / mean) for term in problem.penalties),
    )


def reweighted(penalty: Term, factor: Tensor) -> Term:
    """The penalty with its weight times a factor for each image."""
    f = penalty.holding(Penalty)
    weight = f.weight * per_image(factor, f.weight)
    return Term(dataclasses.replace(f, weight=weight), penalty.operator)
