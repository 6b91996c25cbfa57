"""The work between the transforms of a Richardson-Lucy step, on fused kernels."""

import torch
from torch import Tensor

from torchtv.kernels import photons
from torchtv.kernels.runtime import empty_like, over_range, own_copy
from torchtv.solvers.fused import layout
from torchtv.solvers.fused.layout import rows
from torchtv.solvers.parts.scaled_step import LEAST_SHARE, MOST_MOMENTUM, SWEEPS, ScaledStep


def scaled_step(
    step: ScaledStep, dual: Tensor, old: Tensor, beta: Tensor
) -> tuple[Tensor, ...] | None:
    """The twin of calling `step`, or None if the kernels do not cover its penalty."""
    v, norm = step.v, layout.as_norm(step.penalty, step.v)
    if norm is None or norm.delta is not None:
        return None
    new, ahead, dual = empty_like(v), empty_like(v), own_copy(dual)
    inputs = rows(v), rows(step.metric), rows(step.gradient), rows(dual, 3), rows(old)
    limits = layout.table(v, LEAST_SHARE, step.floor, step.ceiling, beta)
    penalty = norm.arguments(v, step.sigma, 1.0)
    lines, out = (len(v) * inputs[0].shape[2], 4 * v.numel()), rows(new)
    for _ in range(SWEEPS):
        over_range(photons.descend, *lines, out, inputs, limits, norm.geometry)
        over_range(photons.ascend, *lines, inputs[3], out, rows(step.largest_metric), penalty)
    limits[:, 3] = 0
    over_range(photons.descend, *lines, out, inputs, limits, norm.geometry)
    products = torch.empty(len(v), out.shape[2], dtype=v.dtype)
    moves, momentum = (out, inputs[4], *inputs[:2]), layout.table(v, beta, MOST_MOMENTUM)
    over_range(photons.extrapolate, *lines, rows(ahead), products.numpy(), moves, momentum)
    return new, ahead, dual, products.sum(1)
