"""Chambolle-Pock with no gradient, where both halves of its step are fused."""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchtv.functionals import GroupNorm, HalfSquare, SquaredDistance
from torchtv.functionals.norms import AXIS, CHANNEL
from torchtv.kernels.primal_rows import LOADED, SQUARED
from torchtv.kernels.runtime import own_copy
from torchtv.kernels.sweep import Arrays, accelerated_schedule, fits_for, sweep
from torchtv.problem import Problem, Term
from torchtv.solvers.core.iteration import Stepper
from torchtv.solvers.core.steps import State
from torchtv.solvers.fused import layout as layout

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
    if x.is_complex():
        real = _as_channels(problem) if problem.load is None else None
        advance_real = real and sweeper(real, convexity, theta, relaxation, factors)
        return _on_complex(advance_real) if advance_real else None
    if len(problem.penalties) != 1 or problem.smooth:
        return None
    norm, fit = layout.as_norm(problem.penalties[0], x), layout.as_fit(problem)
    if norm is None or fit is None:
        return None
    if problem.load is not None:
        if fit.kind > SQUARED or fit.target.any():
            return None
        fit = fit._replace(kind=LOADED, target=problem.load)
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
            fits = fits_for(fit.kind, norm.geometry)
            arrays = Arrays(*iterates, *inputs, norm.kind, norm.geometry, norm.path(x), fits)
        (images,), rule = active.nonzero(), (convexity, theta, relaxation != 1, factors)
        for done in range(0, count, _MOST_STEPS):
            length = min(_MOST_STEPS, count - done)
            sweep(arrays, accelerated_schedule(steps, images, length, *rule), images)
        return owned

    return advance


def _as_channels(problem: Problem) -> Problem | None:
    """A complex problem with its two parts as channels, if that is the same problem."""
    fit, terms = problem.fit.functional, problem.penalties
    if type(fit) is not SquaredDistance or len(terms) != 1 or not fit.target.is_complex():
        return None
    f, single = terms[0].functional, problem.start.shape[1] == 1
    if type(f) is GroupNorm and AXIS in f.over and (CHANNEL in f.over or single):
        f = dataclasses.replace(f, over=(CHANNEL, AXIS))
    elif type(f) is not HalfSquare or f.weight.shape[1] > 1:
        return None
    confidence = fit.confidence
    if confidence is not None and confidence.shape[1] > 1:
        confidence = torch.cat([confidence, confidence], 1)
    return dataclasses.replace(
        problem,
        start=_parts(problem.start),
        fit=Term(SquaredDistance(_parts(fit.target), confidence), problem.fit.operator),
        penalties=(Term(f, terms[0].operator),),
    )


def _on_complex(advance: Stepper[State]) -> Stepper[State]:
    last: tuple[State, State] | None = None

    def convert(function: Callable[[Tensor], Tensor], state: State) -> State:
        x, ahead, p = map(function, (state.x, state.extrapolated, *state.duals))
        return dataclasses.replace(state, x=x, extrapolated=ahead, duals=(p,))

    def advance_complex(state: State, count: int, active: np.ndarray) -> State:
        nonlocal last
        real = advance(
            last[1] if last and state is last[0] else convert(_parts, state), count, active
        )
        last = convert(lambda parts: torch.complex(*parts.chunk(2, 1)), real), real
        return last[0]

    return advance_complex


def _parts(z: Tensor) -> Tensor:
    return torch.cat([z.real, z.imag], 1).detach()
