"""Momentum with orthogonalised updates, for filter banks (Jordan et al. 2024)."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

_MOMENTUM = 0.9
_DECAY = 0.02
_QUINTIC = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5


class Muon(torch.optim.Optimizer):
    """Each matrix moves by about `lr / 5` an entry, equally along all its singular directions.

    A parameter of more axes is the matrix of its first against the rest.

    `torch.optim.Muon` orthogonalises in bfloat16, which turns the rounding differences between
    one process and several into different weights. This one keeps the parameters' precision.
    """

    def __init__(self, matrices: Iterable[nn.Parameter], lr: float, decay: float = _DECAY) -> None:
        super().__init__(matrices, {"lr": lr})
        self.decay = decay

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in group["params"]:
                if matrix.grad is None:
                    continue
                momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
                momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
                update = _orthogonalise(matrix.grad.lerp(momentum, _MOMENTUM).flatten(1))
                matrix.mul_(1 - group["lr"] * self.decay)
                length = group["lr"] * math.sqrt(max(update.shape)) / 5
                matrix.sub_(update.reshape(matrix.shape), alpha=length)


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Push every singular value towards 1, by Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    x = matrix / matrix.norm().clamp_min(1e-12)
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x
