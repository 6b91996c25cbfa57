"""Projected subgradient descent: (4.82) of Weiss, Aubert and Blanc-Féraud."""

from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, per_image
from torchtv.problem import Problem
from torchtv.solvers.base import Solver
from torchtv.solvers.core.iteration import Factors
from torchtv.solvers.on_primal.envelope import Envelope, envelope_objection
from torchtv.solvers.parts import gradual
from torchtv.solvers.registry import named

_FIRST_LENGTH, _DECAY = 0.05, 0.75  # an RMS length, as a share of the range; a power of the count


@dataclass(frozen=True)
class State:
    x: Tensor
    count: Tensor
    scale: Tensor


@named("subgradient")
class Subgradient(Solver[State]):
    """Minimise the regulariser itself within a constraint, with no smoothing.

        u ← Π(u − t η / ‖η‖),    η a subgradient at u

    The lengths t fall as a power of the step count. A fit with a weight takes its prox in place of
    the projection Π, or else joins η.

    Args:
        optimum: The least objective, if known, for Polyak's lengths (objective − optimum) / ‖η‖.
    """

    first_check = 20

    def __init__(self, optimum: Tensor | float | None = None, **factors: Unpack[Factors]) -> None:
        super().__init__(**factors)
        self.optimum = optimum

    def objection(self, problem: Problem) -> str | None:
        return envelope_objection(problem)

    def init(self, problem: Problem) -> State:
        scale = problem.scale()
        return State(problem.start, torch.zeros_like(scale), scale)

    def step(self, problem: Problem, state: State) -> State:
        # Smoothing by one rounding gives z / |z| wherever z is not 0, and 0 there.
        x, exact = state.x, Envelope(problem, torch.finfo(state.x.dtype).eps * state.scale)
        slope = exact.gradient(x)
        energy = image_dot(slope, slope)
        if self.optimum is None:
            length = _FIRST_LENGTH * state.scale * (state.count + 1) ** -_DECAY
            tau = length * gradual.reciprocal(energy / x[0].numel()).sqrt()
        else:
            tau = (problem.objective(x) - self.optimum).clamp_min(0) * gradual.reciprocal(energy)
        tau = per_image(self.primal_factor * tau, x)
        return State(exact.prox(x - tau * slope, tau), state.count + 1, state.scale)
