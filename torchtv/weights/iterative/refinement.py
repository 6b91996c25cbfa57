"""Iterative regularisation: smooth too much, then give back what was lost, until noise is left."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import per_image, whole
from torchtv._base.warnings import ConvergenceWarning, warn
from torchtv.calls.job import Job, Outcome
from torchtv.functionals import Ball, Functional, HalfSquaredVariation, SquaredDistance
from torchtv.functionals.bregman import Tilted
from torchtv.functionals.distances import Distance
from torchtv.models.dual_norm import with_dual_norm
from torchtv.problem import Problem, Term
from torchtv.solvers import Solution
from torchtv.solvers.core.solution import Check
from torchtv.solvers.splitting.multipliers import fit_dual, multipliers, reweighted
from torchtv.weights.base import WeightRule, solve_constrained, weight_of
from torchtv.weights.constrained.level import at_noise_level, ball_of, constrained

MOST_STEPS = 50
_PILOT_TOL = 1e-3
_BISECTIONS = 12


class Step(NamedTuple):
    """One solve, and the unknown so far."""

    solution: Solution
    x: Tensor


@dataclass(frozen=True)
class _Iterative(WeightRule):
    """A sequence of solves with a falling residual, which stops for each image on its own."""

    weight: Any = None
    steps: int | None = None
    a_priori: float | None = field(default=None, kw_only=True)

    excess: ClassVar[float]
    """The default weight, over the one that the discrepancy principle gives."""
    has_layers: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.steps is not None:
            whole(self.steps, "steps")
        if self.a_priori is not None and (self.steps or not 0 < self.a_priori < math.inf):
            raise ValueError("a_priori must be a number above 0, and takes the place of steps")

    def problem(self, job: Job, weight: Any) -> Problem:
        """The first step's problem."""
        return job.problem(weight)

    def sequence(self, job: Job, problem: Problem) -> Iterator[Step]:
        raise NotImplementedError

    def solve(self, job: Job) -> Outcome:
        problem = self.problem(job, 1.0 if self.weight is None else self.weight)
        bounded, sigma, has_level = constrained(job), None, self.weight is None or not self.steps
        if has_level:
            bounded, sigma = at_noise_level(job, bounded)
        if self.weight is None:
            problem = self._with_default_weight(job, bounded, problem)
        ball, record = ball_of(bounded), _Record(torch.zeros_like(problem.start))
        radius, z, planned = ball.radius[:, 0], None, self._planned_steps(ball)
        sequence = islice(self.sequence(job, problem), self.steps or MOST_STEPS)
        for taken, step in enumerate(sequence, 1):
            with torch.no_grad():
                x, before, z = step.x, z, problem.fit.operator(step.x)
            if self.weight is None and planned is None and before is not None:
                share = _share_of_step(ball, before, z)
                x = torch.lerp(record.x, x, per_image(share, x).to(x.dtype))
                z = torch.lerp(before, z, per_image(share, z).to(z.dtype))
            size = ball.size(z)[:, 0].detach()
            record.add(step.solution, x, size, keep=self.has_layers)
            unfinished = (size > radius) & (radius > 0) if planned is None else taken < planned
            record.active = record.active & unfinished
            if not record.active.any():
                break
        else:
            record.converged = record.converged & ~record.active
            warn(
                f"the residual is still above the noise's level after {MOST_STEPS} steps; "
                "lower the weight, raise sigma or gain, or give steps",
                ConvergenceWarning,
            )
        extras = {"radius": radius if has_level else None, "residuals": record.residuals}
        if self.has_layers:
            extras["layers"] = torch.stack([problem.output(v) for v in record.changes], 1)
        return Outcome(record.as_solution(step.solution), weight_of(problem), sigma, extras)

    def _planned_steps(self, ball: Ball) -> Tensor | None:
        """Each image's number of steps, if it is known before the first."""
        radius = ball.radius[:, 0].detach()
        if self.a_priori is None:
            return None if self.steps is None else torch.full_like(radius, self.steps)
        level = radius**ball.power / ball.power / ball.target[0].numel()
        planned = (self.a_priori / level).ceil()
        if (most := float(planned.max())) > MOST_STEPS:
            raise ValueError(
                f"a_priori={self.a_priori:g} asks for {most:g} steps at this noise level, and the "
                f"limit is {MOST_STEPS}; lower it, or give steps"
            )
        return planned

    def _with_default_weight(self, job: Job, bounded: Problem, problem: Problem) -> Problem:
        default = job.with_options(solver=None)
        quiet = {"progress": False, "callback": None, "warn": False}
        with torch.no_grad():
            pilot = solve_constrained(default, bounded, tol=_PILOT_TOL, max_iter=2000, **quiet)
        gamma, limit = multipliers(pilot)[:, 0], ball_of(bounded).limit
        assert limit is not None
        # Where a flat image is within the noise's level, any weight that flattens will do.
        weight = self.excess / torch.where(gamma > 0, gamma, 1e-3 * limit[:, 0])
        f, operator = problem.penalties[0].functional, problem.penalties[0].operator
        if not isinstance(f, HalfSquaredVariation):
            return self.problem(job, weight)
        norm = f.norm(operator(pilot.x)).maximum(1e-3 * problem.scale()).detach()
        f = dataclasses.replace(f, weight=problem.parameter(weight / norm, "weight"), typical=norm)
        return dataclasses.replace(problem, penalties=(Term(f, operator),))


class _Record:
    """What the steps have made of each image, which stays as it is once no longer `active`."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self.active = self.converged = torch.ones(len(x), dtype=torch.bool, device=x.device)
        self.iterations = torch.zeros_like(self.active, dtype=torch.int64)
        self.changes: list[Tensor] = []
        self.residuals: list[list[float]] = [[] for _ in x]
        self.history: list[list[Check]] = [[] for _ in x]

    def add(self, solution: Solution, x: Tensor, size: Tensor, *, keep: bool) -> None:
        before, self.x = self.x, torch.where(per_image(self.active, x), x, self.x)
        self.changes += [self.x - before] if keep else []
        for image in self.active.nonzero().flatten().tolist():
            done = int(self.iterations[image])
            self.history[image] += [Check(done + n, error) for n, error in solution.history[image]]
            self.residuals[image].append(size[image].item())
        self.converged = self.converged & (solution.converged | ~self.active)
        self.iterations = self.iterations + self.active * solution.iterations

    def as_solution(self, last: Solution) -> Solution:
        return dataclasses.replace(
            last,
            result=last.problem.output(self.x),
            x=self.x,
            converged=self.converged,
            iterations=self.iterations,
            history=self.history,
            duals=None,
        )


@torch.no_grad()
def _share_of_step(ball: Ball, before: Tensor, after: Tensor) -> Tensor:
    """How much of a step to take, so as to pass the level by no more than the last one missed it.

    A whole step after a near miss would give back much of the noise.
    """
    goal = (2 * ball.radius - ball.size(before))[:, 0]
    share = torch.ones_like(goal)
    if (ball.size(after)[:, 0] >= goal).all():
        return share
    for halving in range(1, _BISECTIONS):
        trial = share - 0.5**halving
        size = ball.size(before + per_image(trial, after) * (after - before))[:, 0]
        share = torch.where(size < goal, trial, share)
    return share


@dataclass(frozen=True)
class Bregman(_Iterative):
    """The iteration of Osher, Burger, Goldfarb, Xu and Yin (2005), which restores lost contrast.

        u ← the minimiser of D(A u, y) − ⟨v, A u⟩ + weight · R(u)
        v ← v − ∇D(A u, y)

    For Gaussian noise this adds each residual back to the data.

    Args:
        weight: By default 2.4 times that of "discrepancy". A larger one takes more, finer steps.
        steps: How many to take. By default they stop once the residual is as small as the noise.
            If neither is given, a last step that follows a near miss is cut short.
        a_priori: A constant C, for ⌈C / r⌉ steps whatever the residual. r is the noise's data term
            for each sample, such as σ² / 2. This is rule (21) of Jung, Resmerita and Vese.
    """

    excess = 2.4  # it then takes two or three steps

    def sequence(self, job: Job, problem: Problem) -> Iterator[Step]:
        distance, operator, state = problem.fit.functional, problem.fit.operator, None
        assert isinstance(distance, Distance)
        gaussian = isinstance(distance, SquaredDistance)
        # Other noises take ∇D from the dual variable, which an implicit gradient does not reach.
        mode = job.options.settings().mode
        gradient = "checkpoint" if mode == "implicit" and not gaussian else mode
        tilt = None
        for number in count(1):
            error = self._step_error(problem, number)
            shift = tilt if error is None else error + (0 if tilt is None else tilt)
            fit: Functional = distance
            if shift is not None and gaussian:
                fit = dataclasses.replace(distance, target=distance.target + shift)
            elif shift is not None:
                fit = Tilted(distance, shift)
            if shift is not None:
                problem = dataclasses.replace(problem, fit=Term(fit, operator))
            solution = job.solve(problem, state, gradient=gradient)
            yield Step(solution, solution.x)
            if gaussian:
                tilt = distance.target - operator(solution.x) + (0 if tilt is None else tilt)
            else:
                tilt = -fit_dual(solution) - (0 if error is None else error)
            state = solution.state

    def _step_error(self, problem: Problem, number: int) -> Tensor | None:
        """What this step alone adds to v, so that it is inexact."""
        return None


@dataclass(frozen=True)
class DualNorm(Bregman):
    """The iteration of Jung, Resmerita and Vese (algorithm 4.1): `Bregman` on the square of a norm.

    weight · R(u) becomes weight · (Σ |u| / length + R(u))² / 2N, for N pixels.

    Args:
        length: By default the image's side. With 1, `weight` is the λ of the paper's experiments;
            the first steps then darken the image, which costs up to several dB in denoising.
        inexact: The ε of the paper's inexact steps (29). Step k is then solved with the constant
            weight · ε / 2ᵏ added to v, which shows that the iteration forgets such errors.
    """

    length: float | None = None
    inexact: float = field(default=0.0, kw_only=True)

    def problem(self, job: Job, weight: Any) -> Problem:
        return with_dual_norm(job.problem(1.0), weight, self.length)

    def _step_error(self, problem: Problem, number: int) -> Tensor | None:
        if not self.inexact:
            return None
        error = problem.penalty.weight.flatten() * self.inexact / 2**number
        return per_image(error, problem.target).expand(problem.target.shape)


@dataclass(frozen=True)
class Hierarchical(_Iterative):
    """The decomposition of Tadmor, Nezzar and Vese (2004): layers from coarse to fine.

    Each layer restores what the others left of the data, at half the last weight. The result is
    their sum, and `info.layers` has each.

    Args:
        weight: The first layer's; by default 12 times that of "discrepancy".
        steps: How many layers. By default they stop once the residual is as small as the noise.
    """

    excess = 12.0
    has_layers = True

    def problem(self, job: Job, weight: Any) -> Problem:
        if job.options.noise == "poisson" or job.options.bounds is not None:
            raise ValueError(
                'weight="hierarchical" fits signed residuals, so it takes neither noise="poisson" '
                'nor bounds; weight="bregman" takes both'
            )
        return job.problem(weight)

    def sequence(self, job: Job, problem: Problem) -> Iterator[Step]:
        distance, operator = problem.fit.functional, problem.fit.operator
        assert isinstance(distance, Distance)
        x = torch.zeros_like(problem.start)
        while True:
            solution = job.solve(problem)
            x = x + solution.x
            yield Step(solution, x)
            fit = dataclasses.replace(distance, target=distance.target - operator(x))
            penalties = tuple(
                reweighted(term, x.real.new_tensor(0.5)) for term in problem.penalties
            )
            problem = dataclasses.replace(
                problem,
                start=problem.start - solution.x,
                fit=Term(fit, operator),
                penalties=penalties,
            )
