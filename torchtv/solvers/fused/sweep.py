"""Chambolle-Pock with no gradient, where both halves of its step are fused."""

import numpy as np
import torch

from torchtv.kernels.runtime import own_copy
from torchtv.kernels.sweep import Arrays, accelerated_schedule, sweep
from torchtv.problem import Problem
from torchtv.solvers.core.iteration import Stepper
from torchtv.solvers.fused import layout as layout
from torchtv.solvers.parts.steps import State

_MOST_STEPS = 500  # in one call, so that Ctrl-C is answered


def sweeper(
    problem: Problem,
    convexity: float,
    theta: float,
    relaxation: float,
    factors: tuple[float, float],
) -> Stepper[State] | None:
    """A stepper that works in place, or None if the kernels do not cover the problem."""
    x = problem.start
    if len(problem.penalties) != 1 or problem.smooth:
        return None
    norm, fit = layout.as_norm(problem.penalties[0], x), layout.as_fit(problem)
    if norm is None or fit is None:
        return None
    inputs = (
        layout.rows(fit.target),
        layout.broadcast_rows(fit.confidence, x),
        layout.broadcast_rows(norm.weight, x),
        layout.table(x, norm.delta, layout.least_slack(x), norm.mu, relaxation, *fit.bounds),
    )
    owned: State | None = None
    arrays: Arrays
    steps: np.ndarray

    def advance(state: State, count: int, active: np.ndarray) -> State:
        nonlocal owned, arrays, steps
        if owned is None or state is not owned:  # the first state may be the caller's
            steps = layout.table(x, state.tau, *state.sigmas)
            tau, sigma = torch.from_numpy(steps).unbind(1)
            u, ahead, p = map(own_copy, (state.x, state.extrapolated, *state.duals))
            owned = State(u, ahead, (p,), tau, (sigma,))
            iterates = layout.rows(u), layout.rows(ahead), layout.rows(p, 3)
            arrays = Arrays(*iterates, *inputs, norm.kind, fit.kind, norm.geometry)
        (images,), rule = active.nonzero(), (convexity, theta, relaxation != 1, factors)
        for done in range(0, count, _MOST_STEPS):
            length = min(_MOST_STEPS, count - done)
            sweep(arrays, accelerated_schedule(steps, images, length, *rule), images)
        return owned

    return advance
