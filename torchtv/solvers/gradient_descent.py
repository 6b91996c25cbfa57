"""Steepest descent on smoothed TV, the time marching of Rudin, Osher and Fatemi (1992)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._tensors import per_image
from torchtv.problem import Problem
from torchtv.solvers import gradual, primal_dual, smoothing
from torchtv.solvers.smoothed_tv import OnSmoothedTV, SmoothedTV

_BOLDNESS = 1.5  # each search starts a little beyond the last step


@dataclass(frozen=True)
class State(smoothing.State):
    alpha: Tensor


class GradientDescent(OnSmoothedTV):
    """Minimise F, a Gaussian fit plus Σ weight · √(|∇u|² + β²).

        u ← u − α ∇F(u),    α by backtracking

    α shrinks with β, so this is the slowest of the solvers.

    Args:
        smoothing: A fixed β, in place of one that falls to zero.
    """

    name = "gradient-descent"
    haste = 1.0

    def init(self, problem: Problem) -> State:
        state = super().init(problem)
        bound = gradual.lipschitz(problem, state, [problem.fit]) + primal_dual.stiffness(problem)
        return State(**vars(state), alpha=1 / bound)

    def step(self, problem: Problem, state: State) -> State:
        objective = SmoothedTV(problem, state)
        # Where the gradient vanishes every step passes, and α must not grow for ever.
        first = torch.where(objective.gradient.flatten(1).any(1), _BOLDNESS, 1) * state.alpha
        alpha = first * objective.backtrack(-objective.gradient, first)
        x = state.x - per_image(self.primal_factor * alpha, state.x) * objective.gradient
        return self._advanced(problem, state, x, alpha=alpha)
