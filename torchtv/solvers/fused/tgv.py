"""Chambolle-Pock with no gradient, fused for the TGV of images with a pointwise fit."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import is_fusable, readable
from torchtv._base.tree import map_tensors, tensors
from torchtv.functionals import Box, GroupNorm
from torchtv.functionals.norms import AXIS, CHANNEL
from torchtv.functionals.tangents import TangentNorm
from torchtv.kernels import tgv
from torchtv.kernels.runtime import array, empty_like, over_range, own_copy
from torchtv.kernels.tgv import Arrays, take_steps
from torchtv.operators.differences.second_order import GradientMinusField, SymmetrisedGradient
from torchtv.operators.select import Channels
from torchtv.problem import Problem, Term
from torchtv.solvers.core.iteration import Stepper
from torchtv.solvers.core.steps import State
from torchtv.solvers.fused import layout
from torchtv.solvers.x_steps.base import Ascended, Ascent


def tgv_stepper(
    problem: Problem, theta: float, relaxation: float, factors: tuple[float, float]
) -> Stepper[State] | None:
    """A stepper that works in place, or None if the kernel does not cover the problem."""
    x, penalties = problem.start, _penalties(problem)
    fit = None if penalties is None or problem.smooth else _fit_of_image(problem)
    if penalties is None or fit is None:
        return None
    bounds = tuple(map(layout.numpy_dtype(x), fit.bounds))
    data = array(fit.target), layout.broadcast_rows(fit.confidence, x), fit.kind, bounds
    owned: list[Tensor] = []

    def advance(state: State, count: int, active: np.ndarray) -> State:
        if not (owned and owned[0] is state.x):  # the first state may be the caller's
            state = map_tensors(own_copy, state)
            owned[:] = [state.x]
        tau, sigmas = state.tau * factors[0], [sigma * factors[1] for sigma in state.sigmas]
        steps = layout.table(x, tau, *sigmas, theta, relaxation, layout.least_slack(x))
        u, ahead, p, q = map(array, (state.x, state.extrapolated, *state.duals))
        take_steps(Arrays(ahead, p, q, penalties, steps, u, data), count, np.flatnonzero(active))
        return state

    return advance


def ascend(
    problem: Problem, duals: Sequence[Tensor], ascents: Sequence[Ascent], relaxation: float
) -> Ascended:
    """ADMM's first two dual updates; none if they are not TGV's, or the kernels cannot do them."""
    (_, x, p_sigma), (_, _, q_sigma), *_ = ascents
    if x.is_complex() or not is_fusable(x, *duals, p_sigma, q_sigma, *tensors(problem.penalties)):
        return []
    if (penalties := _penalties(problem)) is None:
        return []
    p, q, force = own_copy(duals[0]), own_copy(duals[1]), empty_like(x)
    steps = layout.table(x, None, p_sigma, q_sigma, None, relaxation, layout.least_slack(x))
    lines = len(x) * x.shape[2], 2 * x.numel()
    over_range(tgv.ascend, *lines, (array(x), array(p), array(q), penalties, steps))
    over_range(tgv.pull, *lines, force.numpy(), array(p), array(q), penalties[2])
    return [(p, force), (q, None)]


def _penalties(problem: Problem) -> tgv.Penalties | None:
    """None unless they are those of TGV on an image."""
    x, terms = problem.start, problem.penalties
    if len(terms) != 2 or x.ndim != 4:
        return None
    first, second = (term.operator for term in terms)
    if type(first) is not GradientMinusField or type(second) is not SymmetrisedGradient:
        return None
    is_alike = (first.gradient.spacing, first.scale) == (second.gradient.spacing, second.scale)
    if not is_alike or any(_radius(term) is None for term in terms):
        return None
    p_radius, q_radius = (layout.broadcast_rows(_radius(term), x) for term in terms)
    geometry = (*(1 / step for step in first.gradient.spacing), first.scale)
    functionals = (term.functional for term in terms)
    normals = tuple(array(f.normal) if isinstance(f, TangentNorm) else None for f in functionals)
    return p_radius, q_radius, tuple(map(layout.numpy_dtype(x), geometry)), normals


def _radius(term: Term) -> Tensor | None:
    """The radius of the dual's ball, if the functional is a norm that couples the channels."""
    f = term.functional
    if type(f) is TangentNorm and f.over == (CHANNEL, AXIS) and not f.splits_mean:
        return f.inverse_curvature
    if type(f) is not GroupNorm or f.over != (CHANNEL, AXIS) or f.delta is not None:
        return None
    radius = f.radius().squeeze(AXIS)
    return radius if radius.shape[CHANNEL] == 1 and readable(radius) else None


def _fit_of_image(problem: Problem) -> layout.Fit | None:
    """The fit and the bounds, if they are pointwise on the image and leave the field free."""
    image, channels = problem.fit.operator, problem.start.shape[1] // 3
    if type(image) is not Channels or (image.start, image.stop) != (0, channels):
        return None
    box, limits = problem.bounds or Box(), []
    for bound, free in ((box.lower, -math.inf), (box.upper, math.inf)):
        values = torch.as_tensor(bound)
        if values.shape not in ((), (1, 3 * channels, 1, 1)) or not readable(values):
            return None
        each = values.flatten().expand(3 * channels).tolist()
        if each != each[:1] * channels + [free] * (2 * channels):
            return None
        limits.append(each[0])
    on_image = Problem(image(problem.start), Term(problem.fit.functional), bounds=Box(*limits))
    return layout.as_fit(on_image)
