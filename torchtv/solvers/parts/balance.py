"""Penalties that follow the iterates, after the primal weight of Applegate et al. (2021).

A splitting is quickest when its primal and its dual variable have equally far to go, measured in
the penalty's own norm. How far each moved since the last check stands for that.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import tiny
from torchtv.problem import Term

_MOST_CHANGE = 3.0  # at one check


def balanced(sigma: Tensor, dual_move: Tensor, primal_move: Tensor, bias: float = 1.0) -> Tensor:
    """σ, halfway on a logarithmic scale towards bias · ‖Δp‖ / ‖Δ K x‖."""
    dual, primal = (
        torch.linalg.vector_norm(v.detach().flatten(1), dim=1) for v in (dual_move, primal_move)
    )
    change = (bias * dual / (sigma * primal).clamp_min(tiny(dual))).sqrt()
    has_moved = (dual > 0) & (primal > 0)
    return sigma * torch.where(has_moved, change.clamp(1 / _MOST_CHANGE, _MOST_CHANGE), 1).detach()


def rebalanced(
    terms: Sequence[Term],
    sigmas: Sequence[Tensor],
    now: Sequence[Tensor],
    before: Sequence[Tensor],
    bias: float,
) -> tuple[Tensor, ...]:
    """Each term's σ, `balanced`. `now` and `before` hold x and then the terms' duals."""
    move, *changes = (new - old for new, old in zip(now, before, strict=True))
    triples = zip(terms, sigmas, changes, strict=True)
    return tuple(balanced(sigma, change, t.operator(move), bias) for t, sigma, change in triples)
