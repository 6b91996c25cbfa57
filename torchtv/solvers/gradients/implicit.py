"""The gradient of the exact minimiser, in memory that does not depend on the number of steps.

It takes two more solves. One polishes the minimiser, since the gradient depends on its active set,
and one solves the adjoint system: the problem's `linearised` model. The first belongs to the
forward pass: a loss's own gradient holds the result's error, and the adjoint system magnifies just
the slow modes in which that error lies.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torchtv._base.closures import substituted
from torchtv._base.memo import one_call
from torchtv._base.tensors import abs2, on_host
from torchtv._base.tree import map_tensors
from torchtv._base.warnings import ConvergenceWarning, warn
from torchtv.problem import Problem
from torchtv.solvers import registry
from torchtv.solvers.core import steps
from torchtv.solvers.core.iteration import HasUnknown, Iteration, S, hold
from torchtv.solvers.core.loop import Settings, run_to_tol
from torchtv.solvers.core.stopping import Tail, checks
from torchtv.solvers.gradients.linearised import Point, linearised, surrogate

_POLISHED = 1e-5  # the `tol` from which a minimiser needs no more steps
_ADJOINT_TOLS = (2e-4, 2e-2)  # the model's relative error; between these it follows `tol`
_MORE, _LEAST_MORE = 4.5, 150  # further steps, for each that the solve took, and at least
_SIGMA, _STEP_SCALE = 30.0, 0.7  # on the stiffness: for the active set, and for the model's steps
_WARN_ABOVE = 0.15


def attach(
    solver: Iteration[S],
    problem: Problem,
    state: S,
    learned: list[Tensor],
    tol: float,
    count: int,
    converged: list[bool],
) -> Tensor:
    """The unknowns after `count` steps, connected to the `learned` tensors.

    Those of an image that has `converged` are polished; any other stays where it was stopped.
    """
    tol, constant = tol or Settings.tol, problem.detach()
    with torch.no_grad(), one_call():
        at, taken = _polished(solver, constant, state, tol, count)
        x = at.x if all(converged) else hold(at.x, state.x, np.array(converged))

    def pull_back(grad: Tensor) -> Sequence[Tensor]:
        leaves = {id(tensor): tensor.detach().requires_grad_() for tensor in learned}
        stiffness = steps.stiffness(constant)
        sigma, step_scale = _SIGMA * stiffness, _STEP_SCALE * stiffness
        size = grad.abs().flatten(1).amax(1).reshape(-1, *[1] * (grad.ndim - 1))
        model = linearised(constant, at, sigma, step_scale, grad / torch.where(size > 0, size, 1))
        change = _solve_adjoint(model, tol, taken, has_bounds=problem.bounds is not None)
        change = map_tensors(lambda v: v * size.reshape(-1, *[1] * (v.ndim - 1)), change)
        with torch.enable_grad(), substituted(leaves, problem.is_opaque):
            twin = map_tensors(partial(_leaf_for, leaves), problem)
            value = surrogate(twin, at, change, sigma)
        if not value.requires_grad:
            return [torch.zeros_like(tensor) for tensor in learned]
        return torch.autograd.grad(value, list(leaves.values()), materialize_grads=True)

    return _Minimiser.apply(pull_back, x, *learned)


def _leaf_for(leaves: dict[int, Tensor], tensor: Tensor) -> Tensor:
    return leaves.get(id(tensor), tensor)


class _Minimiser(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: FunctionCtx,
        pull_back: Callable[[Tensor], Sequence[Tensor]],
        x: Tensor,
        *learned: Tensor,
    ) -> Tensor:
        vars(ctx).update(pull_back=pull_back)
        ctx.save_for_backward(*learned)
        return x.clone()

    @staticmethod
    def backward(ctx: FunctionCtx, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError('second derivatives of a solve need gradient="unrolled"')
        learned = ctx.saved_tensors  # type: ignore[attr-defined]  # raises if one was overwritten
        if not grad.isfinite().all():
            return None, None, *(torch.full_like(tensor, torch.nan) for tensor in learned)
        with torch.autocast(grad.device.type, enabled=False):
            return None, None, *vars(ctx)["pull_back"](grad.contiguous())


def _polished(
    solver: Iteration, problem: Problem, state: HasUnknown, tol: float, count: int
) -> tuple[Point, int]:
    """The minimiser and its duals after more steps, and the steps that it has taken in all."""
    if not solver.has_exact_duals:
        solver = registry.quickest_solver(problem, linear=True)
        state, advance = solver.resume(problem, state), solver.stepper(problem)
        state, history = run_to_tol(solver, problem, Settings(tol), advance, state)
        count = max(image[-1].iteration for image in history)
    more = max(round(_MORE * count), _LEAST_MORE) if tol > _POLISHED else 0
    if more:
        state = solver.stepper(problem)(state, more, np.ones(len(problem.start), bool))
    return Point.of(solver, problem, state, has_bounds=problem.bounds is not None), count + more


def _solve_adjoint(model: Problem, tol: float, taken: int, *, has_bounds: bool) -> Point:
    """The model's minimiser, to a relative error in line with the accuracy of the forward solve."""
    solver = registry.quickest_solver(model, linear=True)
    goal = float(np.clip(12 * tol, *_ADJOINT_TOLS))
    state, advance = solver.init(model), solver.stepper(model)
    tail, everyone = Tail(solver.watched(model, state)), np.ones(len(model.start), bool)
    limit = taken if tol > _POLISHED else max(3 * taken, 3000)
    for count, share in checks(
        max(limit // 6 if tol > _POLISHED else 16, 4), round(solver._cold_factor * limit)
    ):
        state = advance(state, count, everyone)
        watched = solver.watched(model, state).flatten(1)
        sizes = on_host(abs2(watched).mean(1).sqrt())
        worst = float((tail.update(solver.watched(model, state), share) / (sizes + 1e-300)).max())
        if worst <= goal:
            break
        state = solver.adapt(model, state, model.start.real.new_tensor(goal * sizes))
    if worst > _WARN_ABOVE:
        warn(
            f"the implicit gradient has an estimated relative error of {worst:.2g}: the minimiser "
            'may not be unique. Lower tol, or use gradient="checkpoint"',
            ConvergenceWarning,
        )
    return Point.of(solver, model, state, has_bounds=has_bounds)
