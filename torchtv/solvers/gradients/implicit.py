"""The gradient of the exact minimiser, in memory that does not depend on the number of steps.

At a fixed point z = T(z, θ), a gradient g on z reaches θ as vᵀ ∂T/∂θ, where v = Σ gᵀ (∂T/∂z)ᵏ.
Both derivatives come from the graph of a single step of a primal-dual solver.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._tree import map_tensors, tensors
from torchtv._warnings import ConvergenceWarning, warn
from torchtv.problem import Problem
from torchtv.solvers import registry
from torchtv.solvers.core.iteration import Iteration, S
from torchtv.solvers.core.loop import Settings, run_to_tol
from torchtv.solvers.core.stopping import Tail, checks

_FIRST_CHECK, _LEAST_STEPS = 16, 3000
_TOLERANCES = (3e-4, 5e-3)  # of the gradient, relative; between these it follows `tol`
_WARN_ABOVE = 2e-2


def attach(solver: Iteration[S], problem: Problem, state: S, tol: float, steps: int) -> Tensor:
    """`state.x`, connected to every tensor of `problem`. The solve took `steps` to reach `tol`."""
    learned = {id(tensor): tensor for tensor in tensors(problem) if tensor.requires_grad}

    def pull_back(grad: Tensor, values: Sequence[Tensor]) -> Sequence[Tensor]:
        leaves = {key: v.detach().requires_grad_() for key, v in zip(learned, values, strict=True)}
        twin = map_tensors(lambda t: leaves[id(t)] if id(t) in learned else t, problem)
        system = _Linearised(*_stationary(solver, problem.detach(), state, tol), twin)
        goal = float(np.clip(5 * tol, *_TOLERANCES)) if tol else _TOLERANCES[0]
        return system.solve(grad, list(leaves.values()), goal, max(_LEAST_STEPS, 2 * steps))

    return _Minimiser.apply(pull_back, state.x, *learned.values())


class _Minimiser(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, pull_back: Callable[..., Sequence[Tensor]], x: Tensor, *learned: Tensor
    ) -> Tensor:
        ctx.pull_back = pull_back
        ctx.save_for_backward(*learned)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError('second derivatives of a solve need gradient="unrolled"')
        with torch.autocast(grad.device.type, enabled=False):
            return None, None, *ctx.pull_back(grad, ctx.saved_tensors)


def _stationary(
    solver: Iteration[S], problem: Problem, state: S, tol: float
) -> tuple[Iteration[S], S, Problem]:
    if not solver.iterates:  # the default solver finds the dual variables
        solver = registry.default_solver(problem)
        state, advance = solver.resume(problem, state), solver.stepper(problem)
        state = run_to_tol(solver, problem, Settings(tol or 1e-3), advance, state)[0]
    steady, state = solver.stationary(problem, state)
    return steady, state, problem


class _Linearised:
    """One step at the solution, as a function of the state and as one of the problem's tensors."""

    def __init__(self, solver: Iteration, state: Any, constant: Problem, learned: Problem) -> None:
        def iterates(state: object) -> list[Tensor]:
            return tensors(tuple(getattr(state, name) for name in solver.iterates))

        with torch.enable_grad():
            free = {
                name: map_tensors(lambda t: t.detach().requires_grad_(), getattr(state, name))
                for name in solver.iterates
            }
            variable = dataclasses.replace(state, **free)
            self.x, self.before = variable.x, iterates(variable)
            self.by_state = iterates(solver.fused_step(constant, variable))
            self.by_tensors = iterates(solver.fused_step(learned, state))

    def solve(
        self, grad: Tensor, leaves: list[Tensor], goal: float, limit: int
    ) -> Sequence[Tensor]:
        """Sum the series until the gradients settle. Its dual part may drift unseen for ever."""
        term = _pull([self.x], self.before, [grad])
        total = [part.clone() for part in term]

        def watched(grads: Sequence[Tensor]) -> list[Tensor]:
            return [total[0], *[part.reshape(1, -1) for part in grads]]

        tails = [Tail(part) for part in watched([torch.zeros_like(leaf) for leaf in leaves])]
        # Against the largest size so far: near an optimum, a gradient is what is left of a sum.
        peaks, worst = [np.float64(1e-300)] * len(tails), math.inf
        for count, share in checks(_FIRST_CHECK, limit):
            for _ in range(count):
                term = _pull(self.by_state, self.before, term)
                for part, addition in zip(total, term, strict=True):
                    part.add_(addition)
            grads = _pull(self.by_tensors, leaves, total)
            parts = watched(grads)
            peaks = [np.maximum(peak, _rms(part)) for peak, part in zip(peaks, parts, strict=True)]
            errors = [
                t.update(part, share) / peak
                for t, part, peak in zip(tails, parts, peaks, strict=True)
            ]
            worst = float(np.concatenate(errors).max())
            if not worst > goal:  # NaN in the incoming gradient passes through, as elsewhere
                break
        if worst > _WARN_ABOVE:
            warn(
                f"the implicit gradient has an estimated relative error of {worst:.2g}: the "
                'minimiser may not be unique. Lower tol, or use gradient="checkpoint"',
                ConvergenceWarning,
            )
        return grads


def _pull(outputs: list[Tensor], inputs: list[Tensor], grads: Sequence[Tensor]) -> Sequence[Tensor]:
    pairs = [pair for pair in zip(outputs, grads, strict=True) if pair[0].requires_grad]
    if not pairs:
        return [torch.zeros_like(tensor) for tensor in inputs]
    used, cotangents = zip(*pairs, strict=True)
    return torch.autograd.grad(used, inputs, cotangents, retain_graph=True, materialize_grads=True)


def _rms(batch: Tensor) -> np.ndarray:
    flat = batch.flatten(1)
    return np.array(torch.linalg.vector_norm(flat, dim=1).tolist()) / math.sqrt(flat.shape[1])
