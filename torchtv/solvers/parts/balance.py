"""Adaptive penalties, after the primal weight of Applegate et al. (2021).

A splitting is quickest when its primal and its dual variable have equally far to go, measured in
the penalty's own norm. How far each moved since the last check stands for that.
"""

import torch
from torch import Tensor

from torchtv._base.tensors import as_real, tiny

_MOST_CHANGE = 3.0  # at one check


def balanced(sigma: Tensor, dual_move: Tensor, primal_move: Tensor, bias: float = 1.0) -> Tensor:
    """σ, halfway on a logarithmic scale towards bias · ‖Δp‖ / ‖Δ K x‖."""
    dual, primal = (
        torch.linalg.vector_norm(as_real(v.detach()).flatten(1), dim=1)
        for v in (dual_move, primal_move)
    )
    change = (bias * dual / (sigma * primal).clamp_min(tiny(dual))).sqrt()
    has_moved = (dual > 0) & (primal > 0)
    return sigma * torch.where(has_moved, change.clamp(1 / _MOST_CHANGE, _MOST_CHANGE), 1).detach()
