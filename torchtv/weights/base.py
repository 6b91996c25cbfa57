"""The rules that choose nothing, and the form of those that choose everything."""

import dataclasses
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchtv import solvers
from torchtv._base.tensors import per_image, readable
from torchtv.calls.batches import of_image
from torchtv.calls.job import Job, Outcome
from torchtv.calls.job import WeightRule as WeightRule
from torchtv.calls.missing import mark_missing
from torchtv.functionals import Penalty, SquaredDistance
from torchtv.functionals.distances import Distance
from torchtv.models.regularizers import Regularizer, resolve_regularizer
from torchtv.operators import Gradient
from torchtv.problem import Problem, Term
from torchtv.solvers import Solution
from torchtv.typing import ArrayLike, RuleName

Weight: TypeAlias = ArrayLike | RuleName | WeightRule
"""What a task's `weight` takes."""

_MARGIN, _QUADRATIC_MARGIN = 8.0, 1e4


@dataclass(frozen=True)
class Fixed(WeightRule):
    """A number, one for each image, or a map."""

    reads_data, is_local = False, True
    weight: Any

    def for_image(self, job: Job, index: int) -> "Fixed":
        return Fixed(of_image(self.weight, "weight", job, index))

    def given_weight(self) -> object:
        return self.weight

    def with_given_weight(self, weight: Tensor) -> "Fixed":
        return Fixed(weight)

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


def spacing_of(job: Job) -> tuple[float, ...]:
    """The distance between samples along each axis of a job on a grid."""
    return Gradient(job.data.ndim - 2, job.options.spacing).spacing


def weight_of(problem: Problem) -> Tensor:
    """The weight as `Info` reports it: one for each image, or a map."""
    weight = problem.penalties[0].functional.weight.detach()  # type: ignore[attr-defined]
    weight = weight.expand(len(problem.start), *weight.shape[1:])
    return weight.flatten() if weight[0].numel() == 1 else weight


class Automatic(WeightRule):
    """A rule for `weight="auto"`: `choose` gives a `Choice`, or a rule for exact samples."""

    is_local = takes_one_image = takes_strength = True

    def choose(self, job: Job) -> WeightRule:
        raise NotImplementedError

    def solve(self, job: Job) -> Outcome:
        return self.choose(job).solve(job)


@dataclass(frozen=True)
class Choice(WeightRule):
    """Settings that were chosen. They are solved for as the task's own keywords would be.

    Attributes:
        weight: `(B,)` or `(B, C)`; where it varies over the image, a typical value.
        sigma: The noise level that it was chosen for.
        keywords: Others of the task's.
        strength: The factor on the weight.
        at_hand: The data on which the choice was made and a map read from it, until that is used.
    """

    is_local = takes_strength = True

    weight: Tensor
    sigma: Tensor
    _: dataclasses.KW_ONLY
    keywords: dict[str, object] = dataclasses.field(default_factory=dict)
    strength: float = 1.0
    at_hand: list[tuple[Tensor, Tensor]] = dataclasses.field(default_factory=list)

    def recalled(self, job: Job) -> Tensor | None:
        """The map at hand, if it was read from this job's data."""
        source, found = self.at_hand.pop() if self.at_hand else (None, None)
        return found if source is job.data else None

    def settings(self, job: Job) -> dict[str, object]:
        """The task's keywords, with any map made from the image or the tile at hand."""
        return {"weight": self.weight.to(job.data.real), **self.keywords}

    def solve(self, job: Job) -> Outcome:
        with torch.no_grad():
            settings: dict[str, Any] = self.settings(job)
        strength, weight = self.strength * job.options.strength, settings["weight"]
        settings["weight"] = strength * weight
        if "bending" in settings:  # where there is no weight, it does the smoothing
            settings["bending"] = settings["bending"] * torch.where(weight > 0, 1, strength)
        shared = {name: settings[name] for name in settings.keys() & vars(job.options).keys()}
        job = job.with_options(**shared)
        if "confidence" in shared:
            job = mark_missing(job, "image", None)
        solution = job.solve(job.problem(**{n: settings[n] for n in settings.keys() - shared}))
        extras = {
            "rule": dataclasses.replace(self, strength=strength),
            "weight_map": settings["weight"] if weight.ndim > 1 else None,
            "bending": settings.get("bending"),
        }
        typical = strength * self.weight.reshape(len(self.weight), -1).mean(1)
        return Outcome(solution, typical, self.sigma, extras, settings)


class Stated(Automatic):
    """The weight that the regulariser itself states for the noise's level."""

    takes_one_image = False

    def choose(self, job: Job) -> Choice:
        regularizer, sigma = job.options.regularizer, job.sigma()
        assert isinstance(regularizer, Regularizer)
        weight = regularizer.weight_for(sigma, job.problem(1.0).scale().detach())
        assert weight is not None
        return Choice(weight, sigma)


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
        job = job.with_options(solver="uzawa")
    return job.solve(problem, **settings)
