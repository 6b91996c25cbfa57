"""The primal-dual iteration of Chambolle and Pock (2011)."""

import copy
import dataclasses
import math
from functools import partial
from typing import NamedTuple, Self, Unpack

import torch
from torch import Tensor

from torchtv._base.tensors import real_dtype
from torchtv.kernels.gpu.runtime import is_live
from torchtv.operators.select import keeps_samples
from torchtv.problem import Problem, Term
from torchtv.solvers.core import steps
from torchtv.solvers.core.iteration import HasUnknown, Iteration, Stepper
from torchtv.solvers.core.steps import Move, State, relaxed
from torchtv.solvers.parts.gradual import positive
from torchtv.solvers.registry import named
from torchtv.solvers.splitting.primal_dual import Options, PrimalDual, ascend

# Stored networks were trained on this, so it stays; `scripts/calibrate_constants.py` prefers 0.9.
_SIGMA_PER_STIFFNESS = 1.3
# Denoising is 1-strongly convex. With over-relaxation, the same script finds half of that best.
_CONVEXITY = 0.5
_FIRST_TAU, _RESUMED_TAU, _STATIONARY_TAU = 0.5, 0.15, 0.03


class Split(NamedTuple):
    """A problem as g + h + Σ fᵢ: the fit if it is part of g, the smooth terms, the dual terms."""

    prox: Term | None
    smooth: list[Term]
    dual: list[Term]


@named("chambolle-pock")
class ChambollePock(PrimalDual[State]):
    """Minimise g(x) + h(x) + Σ fᵢ(Kᵢ x), where g is the bounds and, if it has a prox, the fit.

        pᵢ ← prox of σᵢ fᵢ* at pᵢ + σᵢ Kᵢ x̄
        x⁺ ← prox of τ g at x − τ (Σ Kᵢᴴ pᵢ + ∇h(x))
        x̄  ← x⁺ + θ (x⁺ − x)

    It converges while τ (Σ σᵢ ‖Kᵢ‖² + Lipschitz(∇h)) ≤ 1. Denoising is accelerated: τ falls and σ
    rises at each step. Any other problem takes constant steps from its own scale. Both are
    over-relaxed; `relaxation=1` gives the paper's algorithms 1 and 2 as printed.

    Args:
        tau, sigma: First steps in place of the automatic ones; one given sets the other.
        theta: The extrapolation.
        accelerate: Whether to accelerate where the problem allows.
        certify: When denoising, go on until the duality gap proves that the error is within `tol`.
            That bound is 5 to 100 times the true error, so it takes about three times the steps.
        options: Those of `PrimalDual` and `Solver`.
    """

    iterates = ("x", "extrapolated", "duals")

    def __init__(
        self,
        tau: Tensor | float | None = None,
        sigma: Tensor | float | None = None,
        *,
        theta: float = 1.0,
        accelerate: bool = True,
        certify: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        if theta != 1 and self.relaxation not in (None, 1):
            raise ValueError("relaxation needs theta=1")
        self.tau, self.sigma = positive(tau, "tau"), positive(sigma, "sigma")
        self.theta, self.accelerate, self.certify = theta, accelerate, certify

    def cost(self, problem: Problem) -> float:
        return 500 if problem.fit.has_prox(problem.start) else math.inf

    def init(self, problem: Problem) -> State:
        x, split = problem.start, self.split(problem)
        ones = x.new_ones(len(x), dtype=real_dtype(x))
        norms = [term.operator.squared_norm(x).clamp_min(1e-30) for term in split.dual]
        smooth = sum(steps.curvature(t, x) * t.operator.squared_norm(x) for t in split.smooth)
        # Each dual term gets an equal share of the budget Σ σᵢ ‖Kᵢ‖² = 1/τ − smooth.
        if self.sigma is not None:
            share = self.sigma * norms[0] * ones
        elif self.tau is not None or self.convexity(problem):
            budget = ones / (_FIRST_TAU if self.tau is None else self.tau) - smooth
            share = budget / max(len(norms), 1)
        else:
            share = _SIGMA_PER_STIFFNESS * steps.stiffness(problem) * (norms[0] if norms else 1)
        tau = 1 / (share * max(len(norms), 1) + smooth) if self.tau is None else self.tau * ones
        duals = steps.zero_duals(problem, split.dual)
        return State(x, x, duals, tau, tuple(share / norm for norm in norms))

    def _step(self, problem: Problem, state: State, fused: bool) -> State:
        split, relaxation = self.split(problem), self._relaxation(problem)
        duals, forces = [], []
        for term, dual, sigma in zip(split.dual, state.duals, state.sigmas, strict=True):
            sigma = sigma * self.dual_factor
            dual, force = ascend(term, dual, state.extrapolated, sigma, relaxation, fused)
            duals.append(dual)
            forces.append(force)
        if split.smooth:
            base = relaxed(state.x, state.extrapolated, relaxation)
            forces += [term.gradient(base) for term in split.smooth]
        forces += [] if problem.load is None else [-problem.load]
        force = sum(forces[1:], forces[0]) if forces else torch.zeros_like(state.x)
        shrink = torch.rsqrt(1 + 2 * self.convexity(problem) * state.tau)
        theta = self.theta * shrink if relaxation == 1 else torch.ones_like(shrink)
        move = Move(problem, split.prox, relaxation)
        tau = state.tau * self.primal_factor
        inputs = state.x, state.extrapolated, force, tau, theta
        if fused:
            from torchtv.solvers.fused import step as fused_step

            x, extrapolated = fused_step.descend(move, *inputs) or move(*inputs)
        else:
            x, extrapolated = move(*inputs)
        sigmas = tuple(sigma / shrink for sigma in state.sigmas)
        return State(x, extrapolated, tuple(duals), state.tau * shrink, sigmas)

    def _fused_stepper(self, problem: Problem) -> Stepper[State] | None:
        from torchtv.solvers.fused.gpu import steppers
        from torchtv.solvers.fused.sweep import sweeper
        from torchtv.solvers.fused.tgv import tgv_stepper

        rule = self.convexity(problem), float(self.theta), self._relaxation(problem)
        factors = float(self.primal_factor), float(self.dual_factor)
        if problem.load is not None:
            return sweeper(problem, *rule, factors) if problem.start.is_cpu else None
        if is_live(problem.start):
            return steppers.sweeper(problem, partial(self.step, problem), *rule, factors)
        return sweeper(problem, *rule, factors) or tgv_stepper(problem, *rule[1:], factors)

    def resume(self, problem: Problem, state: HasUnknown) -> State:
        # A first step of full length would throw away what the state knows.
        state = super().resume(problem, state)
        if not self.convexity(problem):
            return state
        return _with_tau(state, state.tau.clamp_max(_RESUMED_TAU))

    def fit_dual(self, problem: Problem, state: State) -> Tensor | None:
        return state.duals[-1] if len(state.duals) > len(problem.penalties) else None

    def residual(self, problem: Problem, state: State) -> Tensor | None:
        if not (self.certify and problem.is_denoising):
            return None
        return (2 * problem.gap(state.x, state.duals) / state.x[0].numel()).sqrt()

    def stationary(self, problem: Problem, state: State) -> tuple[Self, State]:
        twin = copy.copy(self)
        twin.accelerate, twin.theta = False, 1.0
        if self.convexity(problem):
            state = _with_tau(state, torch.full_like(state.tau, _STATIONARY_TAU))
        return twin, dataclasses.replace(state, extrapolated=state.x)

    def convexity(self, problem: Problem) -> float:
        """The γ of the accelerated schedule; 0 for constant steps."""
        return _CONVEXITY * problem.convexity if self.accelerate and problem.is_convex else 0.0

    def _relaxation(self, problem: Problem) -> float:
        return 1.0 if self.theta != 1 else super()._relaxation(problem)

    @staticmethod
    def split(problem: Problem) -> Split:
        fit, smooth = problem.fit, [problem.smooth] if problem.smooth else []
        # Clipping a prox is exact only if the fit treats each sample apart.
        apart = fit.functional.separable and keeps_samples(fit.operator)
        if fit.has_prox(problem.start) and (problem.bounds is None or apart):
            return Split(fit, smooth, [*problem.penalties])
        if steps.descends_on_fit(problem):
            return Split(None, [fit, *smooth], [*problem.penalties])
        return Split(None, smooth, [*problem.penalties, fit])


@named("arrow-hurwicz")
class ArrowHurwicz(ChambollePock):
    """Chambolle-Pock with no extrapolation, which converges when denoising."""

    cost = Iteration.cost

    def __init__(
        self,
        tau: Tensor | float | None = None,
        sigma: Tensor | float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(tau, sigma, theta=0.0, **options)

    def objection(self, problem: Problem) -> str | None:
        return None if problem.is_denoising else "needs the fit ½‖u − y‖² of Gaussian denoising"


def _with_tau(state: State, tau: Tensor) -> State:
    sigmas = tuple(sigma * state.tau / tau for sigma in state.sigmas)
    return dataclasses.replace(state, tau=tau, sigmas=sigmas)
