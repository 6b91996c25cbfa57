"""The rules that choose nothing."""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeAlias

from torch import Tensor

from torchtv import solvers
from torchtv.calls.job import Job, Outcome
from torchtv.calls.job import WeightRule as WeightRule
from torchtv.problem import Problem
from torchtv.solvers import Solution
from torchtv.typing import ArrayLike, RuleName

Weight: TypeAlias = ArrayLike | RuleName | WeightRule
"""What a task's `weight` takes."""


@dataclass(frozen=True)
class Fixed(WeightRule):
    """A number, one for each image, or a map."""

    weight: Any

    def solve(self, job: Job) -> Outcome:
        problem = job.problem(self.weight)
        return Outcome(job.solve(problem), weight_of(problem))


def weight_of(problem: Problem) -> Tensor:
    """The weight as `Info` reports it: one for each image, or a map."""
    weight = problem.penalties[0].functional.weight.detach()  # type: ignore[attr-defined]
    weight = weight.expand(len(problem.start), *weight.shape[1:])
    return weight.flatten() if weight[0].numel() == 1 else weight


class Constrained(WeightRule):
    """The least R within the call's `radius`."""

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
