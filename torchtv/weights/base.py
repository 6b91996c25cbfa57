"""The rules that choose nothing."""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchtv import solvers
from torchtv._base.tensors import per_image, readable
from torchtv.calls.job import Job, Outcome
from torchtv.calls.job import WeightRule as WeightRule
from torchtv.functionals import Penalty, SquaredDistance
from torchtv.functionals.distances import Distance
from torchtv.models.regularizers import Regularizer, resolve_regularizer
from torchtv.problem import Problem, Term
from torchtv.solvers import Solution
from torchtv.typing import ArrayLike, RuleName

Weight: TypeAlias = ArrayLike | RuleName | WeightRule
"""What a task's `weight` takes."""

_MARGIN, _QUADRATIC_MARGIN = 8.0, 1e4


@dataclass(frozen=True)
class Fixed(WeightRule):
    """A number, one for each image, or a map."""

    reads_data = False
    weight: Any

    def solve(self, job: Job) -> Outcome:
        problem = job.problem(self.weight)
        return Outcome(job.solve(_not_past_flat(job, problem)), weight_of(problem))


def _not_past_flat(job: Job, problem: Problem) -> Problem:
    """The problem, with a weight far past making the result flat cut to one that just does.

    The result is the same, and the steps, which follow the weight, neither overflow nor stall.
    """
    fit, x = problem.fit.functional, problem.start
    if not all(isinstance(term.functional, Penalty) for term in problem.penalties):
        return problem
    weight = problem.penalty.weight
    if not (isinstance(fit, Distance) and readable(weight) and readable(x)) or fit.has_exact:
        return problem
    spacing = job.options.spacing
    side = max(x.shape[2:]) * float(torch.as_tensor(1.0 if spacing is None else spacing).max())
    if weight.numel() == 0 or weight.amax() <= side * min(float(x.detach().flatten()[0].abs()), 1):
        return problem
    regularizer = resolve_regularizer(job.options.regularizer, None, problem.output(x).shape[1])
    with torch.no_grad():
        trust = torch.as_tensor(fit.finite_confidence()).amax().clamp_min(1)
        pull = trust.square() * problem.fit.operator.squared_norm(x).clamp_min(1)
        if regularizer.degree > 1:
            most = (
                _QUADRATIC_MARGIN * side ** (2 * (problem.penalties[0].operator.order or 1)) * pull
            )
        else:
            scale = problem.scale() if type(fit) is SquaredDistance else 1
            most = _MARGIN * side ** (1 + regularizer.has_field) * pull * scale
        most = per_image(most.to(weight), weight)
    if not (weight > most).any():
        return problem
    capped = [
        Term(dataclasses.replace(t.holding(Penalty), weight=weight.minimum(most)), t.operator)
        for t in problem.penalties
    ]
    return dataclasses.replace(problem, penalties=tuple(capped))


def weight_of(problem: Problem) -> Tensor:
    """The weight as `Info` reports it: one for each image, or a map."""
    weight = problem.penalties[0].functional.weight.detach()  # type: ignore[attr-defined]
    weight = weight.expand(len(problem.start), *weight.shape[1:])
    return weight.flatten() if weight[0].numel() == 1 else weight


class Stated(WeightRule):
    """The weight that the regulariser itself states for the noise's level."""

    def solve(self, job: Job) -> Outcome:
        regularizer, sigma = job.options.regularizer, job.sigma()
        assert isinstance(regularizer, Regularizer)
        weight = regularizer.weight_for(sigma, job.problem(1.0).scale().detach())
        return Outcome(job.solve(job.problem(weight)), weight, sigma, settings={"weight": weight})


class Constrained(WeightRule):
    """The least R within the call's `radius`."""

    reads_data = False

    def solve(self, job: Job) -> Outcome:
        return Outcome(solve_constrained(job, job.problem(1.0)), None)


def solve_constrained(job: Job, problem: Problem, **settings: Any) -> Solution:
    """Solve with the call's solver; by default Uzawa's where it fits, unless the fit has a prox.

    Behind a blur the ball's own dual variable settles several times more slowly.
    """
    direct = problem.fit.has_prox(problem.start)
    if job.options.solver is None and not direct and not solvers.Uzawa().objection(problem):
        job = dataclasses.replace(job, options=dataclasses.replace(job.options, solver="uzawa"))
    return job.solve(problem, **settings)
