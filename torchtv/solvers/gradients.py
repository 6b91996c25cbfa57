"""The gradient modes that do not keep every step: implicit and checkpointed."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchtv._tensors import abs2, image_sum
from torchtv._tree import map_tensors, tensors
from torchtv.problem import Problem
from torchtv.solvers import base, driver, registry
from torchtv.solvers.stopping import Tail, checks

if TYPE_CHECKING:
    from torchtv.solvers.base import Solver, Stepper
    from torchtv.solvers.driver import Settings


def checkpointed(step: Callable[[Any], Any], callback: Callable[[Any], Any] | None) -> "Stepper":
    """A stepper that keeps about √count states, and takes the steps between again in backward."""

    def segment(state: Any, count: int, unseen: list[int]) -> Any:
        for _ in range(count):
            state = step(state)
            if callback and unseen:  # empty when the segment is run again
                unseen.pop()
                with torch.no_grad():
                    callback(state)
        return state

    def advance(state: Any, count: int, active: np.ndarray) -> Any:
        before, length = state, math.isqrt(count - 1) + 1
        for done in range(0, count, length):
            steps = min(length, count - done)
            state = checkpoint(
                segment,
                state,
                steps,
                list(range(steps)),
                use_reentrant=False,
                preserve_rng_state=False,
            )
        return state if active.all() else base.hold(state, before, active)

    return advance


def attach_implicit(solver: "Solver", problem: Problem, state: Any, settings: "Settings") -> Tensor:
    """`state.x`, with the gradient of the exact minimiser by every tensor of `problem`.

    At a fixed point z = T(z, θ), the gradient g on z reaches θ as vᵀ ∂T/∂θ, where v = g + vᵀ ∂T/∂z.
    Both derivatives come from the graph of a single step, so memory does not grow with the steps.
    """
    value, constant = state.x, problem.detach()
    with torch.no_grad():
        if not hasattr(solver, "stationary"):  # the default solver finds the dual variables
            solver = registry.default_solver(constant)
            quiet = driver.Settings(settings.tol or 1e-3)
            state = driver.solve(solver, constant, quiet, solver.resume(constant, state)).state
        iteration, state = solver.stationary(constant, state)  # type: ignore[operator]

    def iterates(state: Any) -> list[Tensor]:
        return tensors(tuple(getattr(state, name) for name in iteration.iterates))

    def with_iterates(values: Any) -> Any:
        remaining = iter(values)
        fields = {
            name: map_tensors(lambda _: next(remaining), getattr(state, name))
            for name in iteration.iterates
        }
        return dataclasses.replace(state, **fields)

    def solve_adjoint(grads: tuple[Tensor, ...]) -> list[Tensor]:
        with torch.enable_grad():
            before = [tensor.detach().requires_grad_() for tensor in iterates(state)]
            after = iterates(iteration.fused_step(constant, with_iterates(before)))

        def transpose(v: list[Tensor]) -> tuple[Tensor, ...]:
            return torch.autograd.grad(after, before, v, retain_graph=True, materialize_grads=True)

        return _sum_series(transpose, list(grads), settings)

    linked = _FixedPoint.apply(solve_adjoint, *iterates(iteration.fused_step(problem, state)))
    x = with_iterates(linked).x
    return value + (x - x.detach())


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, solve_adjoint: Callable[..., Any], *iterates: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.solve_adjoint = solve_adjoint
        return iterates

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError('second derivatives of a solve need gradient="unrolled"')
        return None, *ctx.solve_adjoint(grads)


def _sum_series(
    transpose: Callable[[list[Tensor]], tuple[Tensor, ...]],
    first: list[Tensor],
    settings: "Settings",
) -> list[Tensor]:
    """Σ transposeᵏ(first), until the relative error of each part is small."""
    tol = (
        min(max(10 * settings.tol, _TIGHTEST[first[0].real.dtype]), _LOOSEST)
        if settings.tol
        else _LOOSEST
    )
    total, term = [part.clone() for part in first], first
    tails = [Tail(part) for part in total]
    worst = math.inf
    for count, share in checks(_FIRST_CHECK, max(settings.limit, _LEAST_LIMIT)):
        for _ in range(count):
            term = list(transpose(term))
            for part, addition in zip(total, term, strict=True):
                part.add_(addition)
        sizes = [np.sqrt((image_sum(abs2(part)) / part[0].numel()).tolist()) for part in total]
        errors = [tail.update(part, share) for tail, part in zip(tails, total, strict=True)]
        worst = float((np.array(errors) / np.maximum(sizes, 1e-300)).max())
        if not worst > tol:  # NaN in the incoming gradient passes through, as elsewhere in torch
            return total
    driver.warn(
        f"the implicit gradient stopped with an estimated relative error of {worst:.2g}. The "
        'minimiser may not be unique; raise max_iter, or use gradient="checkpoint"'
    )
    return total


_FIRST_CHECK, _LEAST_LIMIT = 12, 2000
_LOOSEST, _TIGHTEST = 1e-2, {torch.float32: 1e-3, torch.float64: 1e-5}
