"""Steepest descent on smoothed TV, the time marching of Rudin, Osher and Fatemi (1992)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, per_image
from torchtv.problem import Problem
from torchtv.solvers.core import steps
from torchtv.solvers.on_primal import smoothing
from torchtv.solvers.on_primal.smoothed_tv import OnSmoothedTV, SmoothedTV
from torchtv.solvers.parts import gradual
from torchtv.solvers.registry import named

_MOST_DOUBLINGS = 8


@dataclass(frozen=True)
class State(smoothing.State):
    alpha: Tensor
    gradient: Tensor


@named("gradient-descent")
class GradientDescent(OnSmoothedTV[State]):
    """Minimise F, a Gaussian fit plus Σ weight · √(|∇u|² + β²).

        u ← u − α ∇F(u),    α by backtracking

    Each search starts from the curvature that the last step met. α shrinks with β, so the smaller
    `tol` is, the slower the descent.

    Args:
        smoothing: A fixed β, in place of one that falls to zero.
    """

    haste = 1.0

    def init(self, problem: Problem) -> State:
        state = super().init(problem)
        bound = gradual.lipschitz(problem, state, [problem.fit]) + steps.stiffness(problem)
        return State(**vars(state), alpha=1 / bound, gradient=torch.zeros_like(state.x))

    def step(self, problem: Problem, state: State) -> State:
        objective = SmoothedTV(problem, state)
        gradient = objective.gradient
        first = state.alpha * _secant_ratio(state.gradient, gradient)
        alpha = self.primal_factor * first * objective.backtrack(-gradient, first)
        x = state.x - per_image(alpha, gradient) * gradient
        return self._advanced(problem, state, x, alpha=alpha, gradient=gradient)


@torch.no_grad()
def _secant_ratio(before: Tensor, after: Tensor) -> Tensor:
    """Barzilai and Borwein's step over the last one, rounded to a power of two."""
    fall, energy = image_dot(before, before - after), image_dot(before, before)
    ratio = torch.where(fall > 0, energy / fall, 1)
    return ratio.log2().round().clamp(-_MOST_DOUBLINGS, _MOST_DOUBLINGS).exp2()
