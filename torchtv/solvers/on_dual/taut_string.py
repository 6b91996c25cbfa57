"""The exact minimiser for signals, in a time that is linear in their length."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import readable
from torchtv.functionals import GroupNorm
from torchtv.functionals.norms import CHANNEL
from torchtv.operators import Gradient
from torchtv.problem import Problem, Term
from torchtv.solvers.base import Solver
from torchtv.solvers.registry import named


@dataclass(frozen=True)
class State:
    x: Tensor
    dual: Tensor | None


@named("taut-string")
class TautString(Solver[State]):
    """Denoise signals exactly, in one step on the CPU, with exact gradients.

    The running sum of the result is the shortest path that stays within the weight of the data's.
    """

    is_direct = True

    def objection(self, problem: Problem) -> str | None:
        if not problem.is_denoising:
            return "needs the fit ½‖u − y‖² of Gaussian denoising"
        if not has_exact_prox(problem):
            return "needs the total variation of real signals, each channel apart"
        return None

    def cost(self, problem: Problem) -> float:
        suits = not self.objection(problem) and problem.start.is_cpu and readable(problem.start)
        return 2 if suits else math.inf

    def init(self, problem: Problem) -> State:
        return State(problem.start, None)

    def step(self, problem: Problem, state: State) -> State:
        return exact_prox(problem.penalties[0], problem.target)

    def duals(self, problem: Problem, state: State) -> tuple[Tensor, ...] | None:
        return None if state.dual is None else (state.dual.unsqueeze(2),)


def has_exact_prox(problem: Problem) -> bool:
    """Whether the regulariser is the total variation of separate real signals."""
    x, terms = problem.start, problem.penalties
    if x.ndim != 3 or x.is_complex() or len(terms) != 1 or type(terms[0].operator) is not Gradient:
        return False
    f = terms[0].functional
    return type(f) is GroupNorm and f.delta is None and (x.shape[1] == 1 or CHANNEL not in f.over)


def exact_prox(penalty: Term, y: Tensor, step: Tensor | float = 1.0) -> State:
    """The prox of step · penalty at y, and the dual variable of that product."""
    from torchtv.kernels import taut_string
    from torchtv.kernels.runtime import empty_like

    gradient, radius = penalty.operator, penalty.holding(GroupNorm).radius()
    assert isinstance(gradient, Gradient)
    weights = (step * radius[:, :, 0] / gradient.spacing[0]).expand(y.shape)
    x, flow = empty_like(y.cpu()), empty_like(y.cpu())
    arrays = [tensor.numpy(force=True) for tensor in (y, weights, x, flow)]
    for index in np.ndindex(y.shape[:2]):
        taut_string.denoise(*(array[index] for array in arrays))
    x, flow = x.to(y.device), flow.to(y.device)
    if torch.is_grad_enabled() and (y.requires_grad or weights.requires_grad):
        levels = _levels(x, y, weights)
        x = x + (levels - levels.detach())
    return State(x, flow if gradient.spacing[0] == 1 else flow * gradient.spacing[0])


def _levels(x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """x as a function of y and the weights: each run's mean, moved by the pull at its two ends."""
    signs = x.diff(append=x[..., -1:]).sign()
    runs = (signs != 0).cumsum(2) - (signs != 0).long()
    pulled = y + (weights * signs).diff(prepend=torch.zeros_like(x[..., :1]))
    sums, lengths = (
        torch.zeros_like(x).scatter_add(2, runs, v) for v in (pulled, torch.ones_like(x))
    )
    return sums.gather(2, runs) / lengths.gather(2, runs)
