"""Iterative regularisation: smooth too much, then give back what was lost, until noise is left."""

import dataclasses
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchtv._tensors import per_image
from torchtv.functionals import HalfSquaredVariation, SquaredDistance
from torchtv.functionals.bregman import Tilted
from torchtv.functionals.distances import Distance
from torchtv.models.dual_norm import with_dual_norm
from torchtv.problem import Problem, Term
from torchtv.solvers import Solution, driver
from torchtv.solvers.multipliers import fit_dual, multipliers, reweighted
from torchtv.solvers.solution import Check
from torchtv.tasks.job import Job, Outcome
from torchtv.tasks.weights.base import WeightRule, solve_constrained, weight_of
from torchtv.tasks.weights.level import at_noise_level, constrained

MOST_STEPS = 50
_PILOT_TOL = 4e-3


class Step(NamedTuple):
    """One solve, and the unknown so far."""

    solution: Solution
    x: Tensor


@dataclass(frozen=True)
class _Iterative(WeightRule):
    """A sequence of solves with a falling residual, which stops for each image on its own."""

    weight: Any = None
    steps: int | None = None

    excess: ClassVar[float]
    """The default weight, over the one that the discrepancy principle gives."""
    has_layers: ClassVar[bool] = False

    def __post_init__(self) -> None:
        whole = isinstance(self.steps, numbers.Integral)
        if self.steps is not None and not (whole and self.steps >= 1):
            raise ValueError(f"steps must be a whole number from 1 up, or None, not {self.steps!r}")

    def problem(self, job: Job, weight: Any) -> Problem:
        """The first step's problem."""
        return job.problem(weight)

    def sequence(self, job: Job, problem: Problem) -> Iterator[Step]:
        raise NotImplementedError

    def solve(self, job: Job) -> Outcome:
        problem = self.problem(job, 1.0 if self.weight is None else self.weight)
        (bounded, ball), sigma, radius = constrained(job), None, None
        if self.weight is None or self.steps is None:
            bounded, sigma = at_noise_level(job, bounded)
            radius = bounded.fit.functional.radius[:, 0]  # type: ignore[attr-defined]
        if self.weight is None:
            problem = self.problem(job, self._default_weight(job, bounded, problem))

        active = torch.ones(len(job.data), dtype=torch.bool, device=job.data.device)
        converged, counts = active, torch.zeros_like(active, dtype=torch.int64)
        x, layers = torch.zeros_like(problem.start), []
        residuals: list[list[float]] = [[] for _ in active]
        history: list[list[Check]] = [[] for _ in active]
        for _, step in zip(
            range(self.steps or MOST_STEPS), self.sequence(job, problem), strict=False
        ):
            solution, before = step.solution, x
            x = torch.where(per_image(active, x), step.x, x)
            layers += [problem.output(x - before)] if self.has_layers else []
            with torch.no_grad():
                size = ball.size(problem.fit.operator(x))[:, 0]
            for image in active.nonzero().flatten().tolist():
                residuals[image].append(size[image].item())
                done = int(counts[image])
                history[image] += [Check(done + n, error) for n, error in solution.history[image]]
            converged = converged & (solution.converged | ~active)
            counts = counts + active * solution.iterations
            if self.steps is None:
                active = active & (size > radius) & (radius > 0)  # type: ignore[operator]
                if not active.any():
                    break
        if self.steps is None and active.any():
            converged = converged & ~active
            driver.warn(
                f"the residual is still above the noise's level after {MOST_STEPS} steps; lower "
                "the weight, raise sigma or gain, or give steps"
            )
        changes = {"converged": converged, "iterations": counts, "history": history, "duals": None}
        solution = dataclasses.replace(solution, result=problem.output(x), **changes)  # type: ignore[arg-type]
        extras = {"radius": radius, "residuals": residuals}
        extras |= {"layers": torch.stack(layers, 1)} if layers else {}
        return Outcome(solution, weight_of(problem), sigma, extras)

    @torch.no_grad()
    def _default_weight(self, job: Job, bounded: Problem, problem: Problem) -> Tensor:
        job = dataclasses.replace(job, options=dataclasses.replace(job.options, solver=None))
        quiet = {"progress": False, "callback": None, "warn": False}
        pilot = solve_constrained(job, bounded, tol=_PILOT_TOL, max_iter=2000, **quiet)
        gamma = multipliers(pilot)[:, 0]
        # Where a flat image is within the noise's level, any weight that flattens will do.
        flattening = bounded.fit.functional.limit[:, 0] * 1e-3  # type: ignore[attr-defined]
        weight = self.excess / torch.where(gamma > 0, gamma, flattening)
        term = problem.penalties[0]
        if isinstance(term.functional, HalfSquaredVariation):
            norm = term.functional.norm(term.operator(pilot.x))
            weight = weight / norm.clamp_min(1e-6 * problem.scale())
        return weight


@dataclass(frozen=True)
class Bregman(_Iterative):
    """The iteration of Osher, Burger, Goldfarb, Xu and Yin (2005), which restores lost contrast.

        u ← the minimiser of D(A u, y) − ⟨v, A u⟩ + weight · R(u)
        v ← v − ∇D(A u, y)

    For Gaussian noise this adds each residual back to the data.

    Args:
        weight: By default a few times that of "discrepancy". A larger one takes more, finer steps.
        steps: How many to take. By default they stop once the residual is as small as the noise.
    """

    excess = 4.0

    def sequence(self, job: Job, problem: Problem) -> Iterator[Step]:
        distance, operator, state = problem.fit.functional, problem.fit.operator, None
        assert isinstance(distance, Distance)
        gaussian = isinstance(distance, SquaredDistance)
        # Other noises take ∇D from the dual variable, which an implicit gradient does not reach.
        mode = job.options.settings().mode
        gradient = "checkpoint" if mode == "implicit" and not gaussian else mode
        while True:
            solution = job.solve(problem, state, gradient=gradient)
            yield Step(solution, solution.x)
            fit: Any = problem.fit.functional
            if gaussian:
                residual = distance.target - operator(solution.x)
                fit = dataclasses.replace(fit, target=fit.target + residual)
            else:
                fit = Tilted(distance, -fit_dual(solution))
            problem, state = dataclasses.replace(problem, fit=Term(fit, operator)), solution.state


@dataclass(frozen=True)
class DualNorm(Bregman):
    """The iteration of Jung, Resmerita and Vese (algorithm 4.1): `Bregman` on the square of a norm.

    weight · R(u) becomes weight · (Σ |u| / length + R(u))² / 2N, for N pixels.

    Args:
        length: By default the image's side. With 1, `weight` is the λ of the paper's experiments;
            the first steps then darken the image, which costs up to several dB in denoising.
    """

    length: float | None = None

    def problem(self, job: Job, weight: Any) -> Problem:
        return with_dual_norm(job.problem(1.0), weight, self.length)


@dataclass(frozen=True)
class Hierarchical(_Iterative):
    """The decomposition of Tadmor, Nezzar and Vese (2004): layers from coarse to fine.

    Each layer restores what the others left of the data, at half the last weight. The result is
    their sum, and `info.layers` has each.

    Args:
        weight: The first layer's; by default some tens of times that of "discrepancy".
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
