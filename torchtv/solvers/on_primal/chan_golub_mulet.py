"""The primal-dual Newton method of Chan, Golub and Mulet (1999)."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchtv.problem import Problem
from torchtv.solvers.on_primal import smoothing
from torchtv.solvers.on_primal.newton import Newton
from torchtv.solvers.on_primal.smoothed_tv import Piece, SmoothedTV
from torchtv.solvers.registry import named

_INSIDE = 0.99  # the share of its way to the unit circle that a normal may go


@dataclass(frozen=True)
class State(smoothing.State):
    normals: tuple[Tensor, ...]


@named("chan-golub-mulet")
class ChanGolubMulet(Newton[State]):
    """Newton's method on ∇D(u) + ∇ᵀ weight · p = 0 and s p = ∇u, where s = √(|∇u|² + β²).

    With n = ∇u / s, eliminating δp and symmetrising leaves

        (∇²D + ∇ᵀ weight / s · (I − (p nᵀ + n pᵀ) / 2) ∇) δu = −∇F(u)
        δp = (I − p nᵀ) ∇δu / s + n − p

    u takes a step by backtracking, and p one that keeps |p| < 1, for each pixel apart. The system
    is far closer to linear than ∇F = 0, so full steps succeed even for a small β.

    Args:
        smoothing: A fixed β, in place of one that falls to zero.
    """

    haste = 6.0

    def init(self, problem: Problem) -> State:
        state = super().init(problem)
        normals = tuple(torch.zeros_like(piece.z) for piece in SmoothedTV(problem, state).pieces)
        return State(**vars(state), normals=normals)

    def step(self, problem: Problem, state: State) -> State:
        objective = SmoothedTV(problem, state)
        pairs = list(zip(objective.pieces, state.normals, strict=True))
        direction = objective.direction([partial(_symmetrised, *pair) for pair in pairs])
        normals = tuple(self._dual_update(piece, p, direction) for piece, p in pairs)
        return self._after_line_search(objective, state, direction, normals=normals)

    def duals(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        return SmoothedTV(problem, state).duals(state.normals)

    def _dual_update(self, piece: Piece, p: Tensor, direction: Tensor) -> Tensor:
        group, change = piece.group, piece.differences(direction) / piece.length
        full = piece.normal + change - p * group.dot(piece.normal, change)
        new = p + self.dual_factor * (full - p)
        limit = _INSIDE + (1 - _INSIDE) * group.length(p)
        return new * (limit / torch.maximum(group.length(new), limit))


def _symmetrised(piece: Piece, p: Tensor, v: Tensor) -> Tensor:
    dot = piece.group.dot
    return v - (p * dot(piece.normal, v) + piece.normal * dot(p, v)) / 2
