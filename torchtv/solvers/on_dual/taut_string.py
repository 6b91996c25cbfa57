"""The exact minimiser for signals, in a time that is linear in their length."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtv._tensors import readable
from torchtv.functionals import GroupNorm
from torchtv.functionals.norms import CHANNEL
from torchtv.operators import Gradient
from torchtv.problem import Problem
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
        x, (term, *others) = problem.start, problem.penalties or (problem.fit,)
        if x.ndim != 3 or x.is_complex() or not problem.is_denoising:
            return "needs real signals, ndim=1, with the fit ½‖u − y‖² of Gaussian denoising"
        f = term.functional
        if (
            others
            or type(f) is not GroupNorm
            or f.delta is not None
            or type(term.operator) is not Gradient
        ):
            return "needs total variation"
        return "needs each channel apart" if CHANNEL in f.over and x.shape[1] > 1 else None

    def cost(self, problem: Problem) -> float:
        suits = not self.objection(problem) and problem.start.is_cpu and readable(problem.start)
        return 2 if suits else math.inf

    def init(self, problem: Problem) -> State:
        return State(problem.start, None)

    def step(self, problem: Problem, state: State) -> State:
        from torchtv.kernels import taut_string
        from torchtv.kernels.runtime import empty_like

        y, gradient = problem.target, problem.penalties[0].operator
        assert isinstance(gradient, Gradient)
        weights = (problem.penalty.radius()[:, :, 0] / gradient.spacing[0]).expand(y.shape)
        x, flow = empty_like(y.cpu()), empty_like(y.cpu())
        arrays = [tensor.numpy(force=True) for tensor in (y, weights, x, flow)]
        for index in np.ndindex(y.shape[:2]):
            taut_string.denoise(*(array[index] for array in arrays))
        x, flow = x.to(y.device), flow.to(y.device)
        if torch.is_grad_enabled() and (y.requires_grad or weights.requires_grad):
            levels = _levels(x, y, weights)
            x = x + (levels - levels.detach())
        return State(x, flow if gradient.spacing[0] == 1 else flow * gradient.spacing[0])

    def duals(self, problem: Problem, state: State) -> tuple[Tensor, ...] | None:
        return None if state.dual is None else (state.dual.unsqueeze(2),)


def _levels(x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """x as a function of y and the weights: each run's mean, moved by the pull at its two ends."""
    signs = x.diff(append=x[..., -1:]).sign()
    runs = (signs != 0).cumsum(2) - (signs != 0).long()
    pulled = y + (weights * signs).diff(prepend=torch.zeros_like(x[..., :1]))
    sums, lengths = (
        torch.zeros_like(x).scatter_add(2, runs, v) for v in (pulled, torch.ones_like(x))
    )
    return sums.gather(2, runs) / lengths.gather(2, runs)
