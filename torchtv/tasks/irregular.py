"""The published methods for irregular samples, as presets of `resample`, whose keywords they take.

They are here to be compared with. Their defaults follow the papers, in which images are periodic;
`resample` itself is quicker and, as a rule, more accurate.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtv._base.devices import widest
from torchtv._base.tensors import image_dot, per_image, tiny
from torchtv._base.warnings import ConvergenceWarning, warn
from torchtv.calls.job import Job, Outcome
from torchtv.functionals import GroupNorm
from torchtv.models.regularizers import Regularizer
from torchtv.operators import Gradient
from torchtv.operators.differences.spectral import SpectralGradient
from torchtv.operators.grid import grid_frequencies
from torchtv.problem import Problem, Term
from torchtv.solvers import ConjugateGradient, ForwardBackward, ImplicitEuler
from torchtv.solvers.core.iteration import hold
from torchtv.tasks.resample import resample
from torchtv.typing import ArrayLike, ArrayT
from torchtv.weights.base import Weight, WeightRule

__all__ = ["act", "far", "tikhonov_splines", "tv_implicit_euler", "tv_splines"]

_FOURIER: dict[str, Any] = {"basis": "fourier", "boundary": "periodic"}
_MOST_STEPS, _MOST_UPDATES = 200, 15
_TRIAL: dict[str, Any] = {"max_iter": 40, "warn": False, "progress": False, "callback": None}
_SLACK = 0.02  # of the noise's power


def act(
    values: ArrayT,
    positions: ArrayLike,
    shape: Sequence[int],
    *,
    decay: float = 0.0,
    **keywords: object,
) -> Any:
    """Adaptive weights, Conjugate gradients, Toeplitz (Almansa et al. 2006, algorithm 1).

    Least squares with Voronoi weights, from a flat image, regularised only by stopping once the
    residual is as small as the noise; `tol=0` runs exactly `max_iter` steps. `decay=r` favours
    spectra that fall as (1 + |ω|)⁻ʳ, ω in radians, and a `psf` is undone. `basis="spline"` is the
    poster's AC-S, which iterates on the spline's coefficients.
    """
    preset: dict[str, Any] = _FOURIER | {"voronoi": True} | keywords
    rule = _Truncated(_checked(decay), on_splines=preset["basis"] == "spline")
    return resample(values, positions, shape, rule, **preset)


def far(
    values: ArrayT,
    positions: ArrayLike,
    shape: Sequence[int],
    weight: Weight = "local",
    *,
    power: float = 1.6,
    **keywords: object,
) -> Any:
    """The frequency-adaptive regulariser of Facciolo, Almansa, Aujol and Caselles (2009).

    It is the least Σ |A(D) u| among trigonometric polynomials that meet local constraints. A(D)
    is a derivative whose gain is |ω|^`power`, so that `power=1` is total variation.
    """
    if not 0 < power < math.inf:
        raise ValueError(f"power must be finite and above 0, not {power}")
    preset: dict[str, Any] = _FOURIER | {"regularizer": _FrequencyAdaptive(power)} | keywords
    return resample(values, positions, shape, weight, **preset)


def tv_implicit_euler(
    values: ArrayT,
    positions: ArrayLike,
    shape: Sequence[int],
    weight: Weight = "auto",
    *,
    decay: float = 0.0,
    **keywords: object,
) -> Any:
    """TV by Chambolle's iteration within implicit Euler steps (Almansa et al., algorithms 2 and 3).

    `weight` is the paper's λ. `decay`, as in `act`, changes the path and not the limit.
    """
    exponent = _checked(decay)
    solver = ImplicitEuler(preconditioner=(lambda w: (1 + w) ** -exponent) if exponent else None)
    preset: dict[str, Any] = _FOURIER | {"bending": 0, "solver": solver} | keywords
    return resample(values, positions, shape, weight, **preset)


def tv_splines(
    values: ArrayT,
    positions: ArrayLike,
    shape: Sequence[int],
    weight: Weight | None = None,
    **keywords: object,
) -> Any:
    """TV splines by forward-backward splitting, with the poster's update of the weight.

    The poster's λ is 1 / (2 weight). With no `weight`, it is updated until the residual is as large
    as the noise.
    """
    preset: dict[str, Any] = {"boundary": "periodic", "solver": ForwardBackward()} | keywords
    rule = _Updated("weight") if weight is None else weight
    return resample(values, positions, shape, rule, **preset)


def tikhonov_splines(
    values: ArrayT,
    positions: ArrayLike,
    shape: Sequence[int],
    bending: ArrayLike | None = None,
    **keywords: object,
) -> Any:
    """Smoothing splines: least squares plus ½ bending ‖Δu‖², by conjugate gradients.

    With no `bending`, it is updated as the weight of `tv_splines` is.
    """
    preset: dict[str, Any] = {"boundary": "periodic", "solver": ConjugateGradient()} | keywords
    rule = _Updated("bending") if bending is None else 0.0
    return resample(values, positions, shape, rule, bending=bending, **preset)


@dataclass(frozen=True)
class _FrequencyAdaptive(Regularizer):
    power: float

    def add_to(self, problem: Problem, weight: Tensor, gradient: Gradient) -> Problem:
        term = Term(GroupNorm(weight), SpectralGradient(self.power))
        return dataclasses.replace(problem, penalties=(*problem.penalties, term))


@dataclass(frozen=True)
class _Truncated(WeightRule):
    decay: float
    on_splines: bool

    def solve(self, job: Job) -> Outcome:
        problem = job.problem(0.0)
        flat = problem.start.mean((2, 3), keepdim=True).expand_as(problem.start)
        problem = dataclasses.replace(problem, start=flat)
        solver = ConjugateGradient(self._preconditioner(flat))
        job = job.with_options(solver=solver)
        if job.options.tol == 0:
            return Outcome(job.solve(problem), None)

        sigma, state = job.sigma(), solver.init(problem)
        excess = (problem.fit.value(flat) - _noise_cost(problem, sigma)).detach().to(widest(sigma))
        steps = torch.zeros_like(excess, dtype=torch.int64)
        for _ in range(_MOST_STEPS if job.options.max_iter is None else job.options.max_iter):
            if not (active := excess > 0).any():
                break
            before, state = state, hold(solver.step(problem, state), state, active.cpu().numpy())
            # The fit is quadratic, so its fall needs no transform to the samples.
            slope = (before.krylov.residual + state.krylov.residual) / 2
            excess, steps = excess - image_dot(state.x - before.x, slope).detach(), steps + active
            if job.options.callback:
                job.options.callback(state)
        if (excess > 0).any():
            warn("the residual stayed above the noise; raise sigma or max_iter", ConvergenceWarning)
        solution = job.solve(problem, state, tol=0, max_iter=0, gradient="unrolled")
        solution = dataclasses.replace(solution, converged=excess <= 0, iterations=steps)
        return Outcome(solution, None, sigma)

    def _preconditioner(self, like: Tensor) -> Tensor:
        rows, columns = grid_frequencies(like + 0j, like.shape[2:])
        weights = (1 + 2 * math.pi * torch.hypot(rows, columns)) ** -self.decay
        if self.on_splines:  # a step in the coefficients reaches pixels through two B-splines
            for frequencies in (rows, columns):
                weights = weights * ((2 + torch.cos(2 * math.pi * frequencies)) / 3) ** 2
        return weights


@dataclass(frozen=True)
class _Updated(WeightRule):
    """Multiply a parameter by the noise's power over the residual's, until they agree.

    The poster's factor, exp(σ² − residual²), is this to first order for σ = 1, but depends on the
    image's scale.
    """

    name: str

    def solve(self, job: Job) -> Outcome:
        def problem(value: Tensor) -> Problem:
            return job.problem(**{"weight": 0.0, self.name: value})

        sigma, state = job.sigma(), None
        value = sigma / 2 if self.name == "weight" else torch.full_like(sigma, 0.02)
        least = value / 100  # samples of a scene that is finer than the grid can never be fitted
        with torch.no_grad():
            for _ in range(_MOST_UPDATES):
                trial = problem(value)
                state = job.solve(trial, state, **_TRIAL).state
                residual = trial.fit.value(state.x).clamp_min(tiny(sigma) ** 2)
                ratio = _noise_cost(trial, sigma) / residual
                if (settled := (ratio - 1).abs() <= _SLACK).all():
                    break
                value = torch.where(settled, value, value * ratio.clamp(0.2, 5)).maximum(least)
        solution = job.solve(problem(value), state)
        if self.name == "weight":
            return Outcome(solution, value, sigma)
        return Outcome(solution, None, sigma, {self.name: value})


def _noise_cost(problem: Problem, sigma: Tensor) -> Tensor:
    """The fit's value at a residual of `sigma` in every sample."""
    fit: Any = problem.fit.functional
    return fit.value(fit.target + per_image(sigma, fit.target))


def _checked(decay: float) -> float:
    if not 0 <= decay < math.inf:
        raise ValueError(f"decay must be finite and not negative, not {decay}")
    return decay
