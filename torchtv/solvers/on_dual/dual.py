"""What the solvers share that iterate on the penalties' dual fields."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar, Unpack, cast

import torch
from torch import Tensor

from torchtv._base.tensors import readable
from torchtv.functionals import SquaredDistance
from torchtv.operators.select import Identity
from torchtv.problem import Problem
from torchtv.solvers.core import steps
from torchtv.solvers.core.iteration import Factors, HasUnknown
from torchtv.solvers.core.quadratic import total
from torchtv.solvers.parts.gradual import (
    Gradual,
    Progress,
    first_fields,
    norm_of,
    positive,
    reciprocal,
)
from torchtv.solvers.parts.inverse import has_inverse, inverse_norm, inverse_of


@dataclass(frozen=True)
class State(Progress):
    duals: tuple[Tensor, ...]


S = TypeVar("S", bound=State)


class WithDuals(Gradual[S]):
    """A solver whose state has a dual field for each penalty, and can start from another's."""

    def init(self, problem: Problem) -> S:
        return self.init_at(problem, steps.zero_duals(problem, [*problem.penalties]))

    def init_at(self, problem: Problem, duals: tuple[Tensor, ...]) -> S:
        return cast(S, State(*first_fields(problem, problem.start), duals))

    def restart(self, problem: Problem, state: HasUnknown) -> S:
        duals = steps.zero_duals(problem, [*problem.penalties])
        known = getattr(state, "duals", ())[: len(duals)]
        if [p.shape for p in known] == [p.shape for p in duals]:
            duals = known
        return self.init_at(dataclasses.replace(problem, start=state.x), duals)

    def duals(self, problem: Problem, state: S) -> tuple[Tensor, ...]:
        return state.duals


class DualAscent(WithDuals[S]):
    """Maximise the dual of denoising, where the duals p alone give u = y − Kᴴ p / confidence².

    Behind a transform A with an `inverse`, u = A⁻¹ (y − A⁻ᴴ Kᴴ p / confidence²).

    Args:
        tau: The step on p in place of the automatic one. It is the τ of the papers.
    """

    def __init__(self, tau: Tensor | float | None = None, **factors: Unpack[Factors]) -> None:
        super().__init__(**factors)
        self.tau = positive(tau, "tau")

    def objection(self, problem: Problem) -> str | None:
        f = problem.fit.functional
        invertible = has_inverse(problem) and problem.bounds is None
        plain = isinstance(problem.fit.operator, Identity) or invertible
        if not (plain and problem.smooth is None and type(f) is SquaredDistance):
            return "needs Gaussian denoising with a weight, of an image or an invertible transform"
        if f.confidence is not None and readable(f.confidence) and not f.confidence.all():
            return "needs a confidence above 0 at every pixel"
        return None

    def init_at(self, problem: Problem, duals: tuple[Tensor, ...]) -> S:
        return cast(S, State(*first_fields(problem, primal(problem, duals)), duals))

    def step_length(self, problem: Problem, state: Progress, share: float) -> Tensor:
        """`tau`, or else `share` / the Lipschitz constant of the dual's gradient."""
        ones, confidence = torch.ones_like(state.move), problem.distance.confidence
        if self.tau is not None:
            return self.dual_factor * self.tau * ones
        variance = ones if confidence is None else ones / confidence.flatten(1).amin(1).square()
        if has_inverse(problem):
            variance = variance * inverse_norm(problem)
        return self.dual_factor * share * reciprocal(variance * penalty_norm(problem, state))


def primal(problem: Problem, duals: Iterable[Tensor]) -> Tensor:
    """The image that minimises a denoising problem's Lagrangian at these duals."""
    fit, inverse = problem.distance, inverse_of(problem)
    force = inverse.adjoint(pull(problem, duals, problem.start))
    if fit.confidence is not None:
        force = force * fit.confidence.reciprocal().square()
    return problem.within_bounds(inverse(fit.target - force))


def pull(problem: Problem, duals: Iterable[Tensor], like: Tensor) -> Tensor:
    """Σ Kᴴ p over the penalties."""
    return total((t.pull(p, like) for t, p in zip(problem.penalties, duals, strict=True)), like)


def penalty_norm(problem: Problem, state: Progress) -> Tensor:
    """Σ ‖K‖² over the penalties, for each image."""
    norms = (norm_of(problem, state, term) for term in problem.penalties)
    return sum(norms, torch.zeros_like(state.move))
