"""The two halves of a primal-dual step on the fused kernels, each with a fused backward.

Each function returns None where the kernels do not cover its problem.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv.functionals import SquaredDistance
from torchtv.kernels import halves, primal_rows
from torchtv.kernels.runtime import empty_like, over_range, own_copy
from torchtv.problem import Term
from torchtv.solvers.core import steps
from torchtv.solvers.core.steps import Move
from torchtv.solvers.fused import layout as layout
from torchtv.solvers.fused.layout import Fit, Norm, rows

Pair = tuple[Tensor, Tensor]


def ascend(term: Term, dual: Tensor, x: Tensor, sigma: Tensor, relaxation: float) -> Pair | None:
    """The twin of `steps.ascend`."""
    norm = layout.as_norm(term, x)
    if norm is None or (torch.is_grad_enabled() and not norm.has_backward):
        return None

    def plain(dual: Tensor, x: Tensor, sigma: Tensor, weight: Tensor, mu: Tensor | None) -> Pair:
        fields = {"weight": weight} | ({} if mu is None else {"mu": mu})
        twin = Term(dataclasses.replace(term.functional, **fields), term.operator)
        return steps.ascend(twin, dual, x, sigma, relaxation)

    return _Ascend.apply(norm, relaxation, plain, dual, x, sigma, norm.weight, norm.mu)


def descend(move: Move, *inputs: Tensor) -> Pair | None:
    """The twin of calling `move`, for a squared distance."""
    fit = layout.as_fit(move.problem)
    if fit is None or move.fit is None or fit.kind > primal_rows.SQUARED:
        return None
    if fit.confidence is not None and fit.confidence.requires_grad:
        return None

    def plain(*tensors: Tensor) -> Pair:
        term = Term(SquaredDistance(tensors[-1], fit.confidence))
        return move._replace(fit=term)(*tensors[:-1])

    return _Descend.apply(fit, move.relaxation, plain, *inputs, fit.target)


class _Ascend(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, norm: Norm, relaxation: float, plain: Callable[..., Pair], *inputs: Any
    ) -> Pair:
        dual, x, sigma, *_ = inputs
        ctx.norm = norm.arguments(x, sigma, relaxation)
        ctx.plain = plain
        ctx.save_for_backward(*inputs)
        new, force = own_copy(dual), empty_like(x)
        _run(halves.ascend, x, rows(new, 3), rows(x), ctx.norm)
        _run(halves.pull, x, rows(force), rows(new, 3), norm.geometry)
        return new, force

    @staticmethod
    def backward(ctx: Any, by_new: Tensor, by_force: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return None, None, None, *_differentiable_backward(ctx, by_new, by_force)
        dual, x, sigma, weight, mu = ctx.saved_tensors
        by_dual, by_point, by_x, by_weight = (
            empty_like(dual),
            empty_like(dual),
            empty_like(x),
            empty_like(x[:, :1]),
        )
        by_mu, by_sigma = x.new_empty(2, len(x), rows(by_x).shape[2])
        results = rows(by_dual, 3), rows(by_point, 3), rows(by_weight), by_mu.numpy()
        grads, image = (rows(by_new, 3), rows(by_force)), rows(x)
        _run(halves.ascend_backward, x, results, grads, rows(dual, 3), image, ctx.norm)
        _run(halves.pull_backward, x, (rows(by_x), by_sigma.numpy()), results[1], image, ctx.norm)
        need_weight, need_mu = ctx.needs_input_grad[-2:]
        return (
            *(None, None, None, by_dual, by_x, _row_sums(by_sigma, sigma)),
            by_weight.sum_to_size(weight.shape) if need_weight else None,
            _row_sums(by_mu, mu) if need_mu else None,
        )


class _Descend(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, fit: Fit, relaxation: float, plain: Callable[..., Pair], *inputs: Tensor
    ) -> Pair:
        x, extrapolated, force, tau, theta, target = inputs
        ctx.numbers = layout.table(x, tau, theta, relaxation - 1, *fit.bounds)
        ctx.confidence, ctx.plain = layout.broadcast_rows(fit.confidence, x), plain
        ctx.save_for_backward(*inputs)
        new = empty_like(x), empty_like(x)
        arrays = (*map(rows, (x, extrapolated, force, target)), ctx.confidence)
        _run(halves.descend, x, tuple(map(rows, new)), arrays, ctx.numbers)
        return new

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return None, None, None, *_differentiable_backward(ctx, *grads)
        x, extrapolated, force, tau, theta, target = ctx.saved_tensors
        results = [empty_like(x) for _ in range(4)]
        arrays = (*map(rows, (x, extrapolated, force, target)), ctx.confidence)
        by_steps = x.new_zeros(len(x), arrays[0].shape[2], 2)
        outputs, cotangents = tuple(map(rows, results)), tuple(map(rows, grads))
        _run(halves.descend_backward, x, outputs, by_steps.numpy(), cotangents, arrays, ctx.numbers)
        by_tau, by_theta = _row_sums(by_steps[..., 0], tau), _row_sums(by_steps[..., 1], theta)
        return None, None, None, *results[:3], by_tau, by_theta, results[3]


def _differentiable_backward(ctx: Any, *grads: Tensor) -> list[Tensor | None]:
    """The backward of the plain twin, for derivatives of higher order."""
    # Aliases, so that each is a leaf of this graph even where one input derives from another.
    inputs = [None if tensor is None else tensor.view_as(tensor) for tensor in ctx.saved_tensors]
    wanted = [
        t
        for t, need in zip(inputs, ctx.needs_input_grad[3:], strict=True)
        if need and t is not None
    ]
    pairs = [pair for pair in zip(ctx.plain(*inputs), grads, strict=True) if pair[0].requires_grad]
    outputs, cotangents = zip(*pairs, strict=True)
    found = iter(
        torch.autograd.grad(outputs, wanted, cotangents, create_graph=True, allow_unused=True)
    )
    return [next(found) if need else None for need in ctx.needs_input_grad[3:]]


def _run(function: Callable[..., None], x: Tensor, *arguments: object) -> None:
    over_range(function, x[:, 0].numel() // x.shape[-1], 2 * x.numel(), *arguments)


def _row_sums(by_row: Tensor, like: Tensor) -> Tensor:
    return by_row.sum(1).sum_to_size(like.numel()).reshape(like.shape)
