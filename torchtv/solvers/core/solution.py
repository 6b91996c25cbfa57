"""The record of a solve."""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from torchtv.problem import Problem
from torchtv.solvers.core.iteration import S


class Check(NamedTuple):
    """The estimated error after some iteration, on the scale of `tol`."""

    iteration: int
    error: float


@dataclass(frozen=True)
class Solution(Generic[S]):
    """What a solver returns. `converged`, `iterations`, `gap` and `history` are per image.

    Attributes:
        result: The problem's output at the last iterate, `(B, C, *size)`.
        state: The solver's last state, which can start another solve.
        converged: Whether the estimated error is within `tol`; never so with `tol=0`.
        x: All the unknowns, before the problem's output map. It has gradients as `result` does.
    """

    result: Tensor
    state: S
    converged: Tensor
    iterations: Tensor
    history: list[list[Check]]
    problem: Problem = field(repr=False)
    duals: tuple[Tensor, ...] | None = field(repr=False)
    x: Tensor = field(repr=False)

    @property
    @torch.no_grad()
    def gap(self) -> Tensor:
        """See `Problem.gap`; infinite for a solver with no dual variable."""
        if self.duals is None:
            return torch.full_like(self.converged, torch.inf, dtype=self.result.real.dtype)
        return self.problem.gap(self.x, self.duals)
