"""Uzawa's algorithm: ascent on the multipliers of constraints (Almansa et al., algorithm 4)."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor

from torchtv._base.tensors import per_image, tiny, whole
from torchtv.functionals import Ball, KullbackLeiblerBall, L2Ball
from torchtv.problem import Problem
from torchtv.solvers import registry
from torchtv.solvers.base import Fusable
from torchtv.solvers.core import steps
from torchtv.solvers.core.iteration import Factors, HasUnknown
from torchtv.solvers.registry import named
from torchtv.solvers.splitting.multipliers import lagrangian
from torchtv.solvers.x_steps import fourier

_LONGEST_STEP = math.log(3)
_FIRST_GAIN, _GAINS = 2.0, (0.5, 300.0)
_FLOOR = 1e-3  # of the first guess: a multiplier there stands for zero, but can rise again


@dataclass(frozen=True)
class State:
    """`inner` is the state of the penalised problem. The rest is `(B, regions)`."""

    inner: steps.State | fourier.State
    gammas: Tensor
    floor: Tensor
    gains: Tensor
    excess: Tensor

    @property
    def x(self) -> Tensor:
        return self.inner.x

    @property
    def multipliers(self) -> Tensor:
        return torch.where(self.gammas > self.floor, self.gammas, 0)


@named("uzawa")
class Uzawa(Fusable[State]):
    """Minimise R(x) with Dₗ(A x) ≤ levelₗ in each region l, for a Gaussian or Poisson D.

        x  ← `inner_steps` steps towards the minimiser of R(x) + Σ γₗ Dₗ(A x)
        γₗ ← γₗ · (Dₗ(A x) / levelₗ)^ρₗ

    The ascent is on log γ, so that no step size depends on the data's scale. ρₗ grows while its
    region is slow to respond, and falls when it overshoots. The inner steps need only Aᴴ A, which
    suits operators whose `normal` is much quicker than they are.

    Args:
        inner_steps: The number of the default solver's steps between two ascents.
    """

    first_check = 2

    def __init__(self, inner_steps: int = 20, **factors: Unpack[Factors]) -> None:
        super().__init__(**factors)
        self.inner_steps = whole(inner_steps, "inner_steps")

    def objection(self, problem: Problem) -> str | None:
        if isinstance(problem.fit.functional, L2Ball | KullbackLeiblerBall) and not problem.smooth:
            return None
        return 'needs a constraint on Gaussian or Poisson noise: radius, "discrepancy" or "local"'

    def init(self, problem: Problem) -> State:
        gammas = _first_multipliers(problem)
        penalised = lagrangian(problem, gammas)
        inner = registry.default_solver(penalised).init(penalised)
        gains = torch.full_like(gammas, _FIRST_GAIN)
        return State(inner, gammas, _FLOOR * gammas, gains, torch.zeros_like(gammas))

    def resume(self, problem: Problem, state: HasUnknown) -> State:
        if isinstance(state, State) and state.gammas.shape == _ball(problem).radius.shape:
            return state
        return super().resume(problem, state)

    def _step(self, problem: Problem, state: State, fused: bool) -> State:
        ball, gammas, gains = _ball(problem), self._ascended(problem, state), state.gains
        penalised = lagrangian(problem, gammas)
        solver = registry.default_solver(penalised).scaled(self.primal_factor, 1.0)
        change = state.gammas.mean(1) / gammas.mean(1)  # the duals scale as the weight does
        duals = tuple(per_image(change, p) * p for p in state.inner.duals)
        inner = solver.resume(penalised, dataclasses.replace(state.inner, duals=duals))
        for _ in range(self.inner_steps):
            inner = (solver.fused_step if fused else solver.step)(penalised, inner)
        size = ball.size(problem.fit.operator(problem.within_bounds(inner.x)))
        ratio = size.clamp_min(tiny(size)) / ball.radius.clamp_min(tiny(size))
        excess = ball.power * torch.where(ball.radius > 0, ratio, 1).log()
        with torch.no_grad():
            remaining = torch.where(gammas != state.gammas, excess / state.excess, 0)
            gains = torch.where(remaining > 0.6, 1.6 * gains, gains)
            gains = torch.where(remaining < 0, gains / (1 - remaining).clamp(1.5, 4), gains)
        return State(inner, gammas, state.floor, gains.clamp(*_GAINS), excess)

    def _ascended(self, problem: Problem, state: State) -> Tensor:
        step = (self.dual_factor * state.gains * state.excess).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        limit = _ball(problem).limit
        most = state.floor / _FLOOR**3 if limit is None else limit
        return torch.maximum(torch.minimum(state.gammas * step.exp(), most), state.floor)

    def residual(self, problem: Problem, state: State) -> Tensor:
        ball, moving = _ball(problem), self._ascended(problem, state) != state.gammas
        return (moving * state.excess.abs()).amax(1) / (ball.power * ball.slack) * problem.scale()


def _ball(problem: Problem) -> Ball:
    return problem.fit.holding(Ball)


def _first_multipliers(problem: Problem) -> Tensor:
    """Multipliers at which the fit's gradient on the ball's surface is about the regulariser's."""
    ball, scale = _ball(problem), problem.scale()
    gain = problem.fit.operator.squared_norm(problem.start).sqrt()
    shift = gain * scale / 10
    shifted = ball.size(ball.target + per_image(shift, ball.target)).pow(ball.power).sum(1)
    level = ball.radius.pow(ball.power).sum(1).clamp_min(1e-6 * shifted)
    pull = 2 / ball.power * shifted.sqrt() * level.sqrt() / (shift * ball.target[0].numel())
    gammas = steps.stiffness(problem) * scale / (2 * gain * pull).clamp_min(tiny(scale))
    return gammas.detach()[:, None].expand_as(ball.radius)
