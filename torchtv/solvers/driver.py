"""A whole solve: the loop, the gradient and the record."""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torchtv._base.memo import one_call
from torchtv._base.tensors import in_transform
from torchtv._base.tree import map_tensors, tensors
from torchtv._base.warnings import ConvergenceWarning, warn
from torchtv.problem import Problem
from torchtv.solvers import registry
from torchtv.solvers.core.iteration import HasUnknown, Iteration, S, Stepper, repeat
from torchtv.solvers.core.loop import Settings as Settings
from torchtv.solvers.core.loop import run_fixed, run_to_tol
from torchtv.solvers.core.solution import Solution
from torchtv.solvers.gradients import checkpoint, implicit


def solve(
    solver: Iteration[S],
    problem: Problem,
    settings: Settings,
    state: HasUnknown | None = None,
    start: Tensor | None = None,
) -> Solution[S]:
    """Run `solver`, and connect the result to the problem's tensors as `settings.mode` says.

    It goes on from a `state`, or else begins at the unknowns `start`, by default the problem's.
    """
    registry.check_fit(solver, problem)
    own = problem.learned() if torch.is_grad_enabled() else []
    learned = bool(own) or (
        torch.is_grad_enabled() and any(t.requires_grad for t in tensors((solver, state, start)))
    )
    if learned and settings.mode == "implicit" and not problem.is_convex:
        raise ValueError('a Denoiser has no minimiser to differentiate: use gradient="checkpoint"')
    if learned and settings.mode != "unrolled" and in_transform():
        raise ValueError('inside a torch.func transform, a solve needs gradient="unrolled"')
    # Forward mode has no graph to keep: its tangents go through the plain steps.
    recorded = (learned and (settings.mode != "implicit" or solver.is_direct)) or in_transform()
    span = nullcontext() if torch.compiler.is_compiling() else one_call()
    with torch.set_grad_enabled(recorded and torch.is_grad_enabled()), span:
        if start is not None:  # steps and `tol` still follow the data's range
            state = solver.init(replace(problem, start=start, span=problem.scale()))
        elif state is None:
            state = solver.init(problem)
        elif settings.tol > 0:
            state = solver.resume(problem, state)
        advance = _stepper(solver, problem, settings, recorded)
        run = run_fixed if settings.tol == 0 else run_to_tol
        state, history = run(solver, problem, settings, advance, _owned(cast(S, state), recorded))
        x = state.x
    counts = [image[-1].iteration if image else settings.limit for image in history]
    converged = [bool(image) and image[-1].error <= settings.tol for image in history]
    if own and not recorded:
        x = implicit.attach(solver, problem, state, own, settings.tol, max(counts), converged)
    x = problem.within_bounds(x)
    result = problem.output(x)
    if settings.warn and settings.tol > 0 and not all(converged):
        worst = max((image[-1].error for image in history if image), default=math.inf)
        warn(
            f"stopped at max_iter={settings.limit} with an estimated error of {worst:.2g}, above "
            f"tol={settings.tol:g}; raise max_iter or tol",
            ConvergenceWarning,
        )
    return Solution(
        result,
        state,
        torch.tensor(converged, dtype=torch.bool, device=x.device),
        torch.tensor(counts, dtype=torch.int64, device=x.device),
        history,
        problem,
        solver.duals(problem, state),
        x,
    )


def _stepper(
    solver: Iteration[S], problem: Problem, settings: Settings, recorded: bool
) -> Stepper[S]:
    def step(state: S) -> S:
        state = solver.fused_step(problem, state)
        if settings.callback:
            settings.callback(state)
        return state

    if recorded and settings.mode == "checkpoint" and not in_transform():
        return checkpoint.checkpointed(lambda s: solver.fused_step(problem, s), settings.callback)
    return repeat(step) if recorded or settings.callback else solver.stepper(problem)


def _owned(state: S, recorded: bool) -> S:
    """The state, cut from any graph unless steps are recorded."""
    return state if recorded else map_tensors(Tensor.detach, state)
