"""Newton's method on smoothed TV, with the continuation of Chan, Chan and Zhou (1995)."""

from functools import partial

import torch
from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv.problem import Problem
from torchtv.solvers.on_primal.smoothed_tv import OnSmoothedTV, Piece, SmoothedTV
from torchtv.solvers.on_primal.smoothing import S
from torchtv.solvers.parts import gradual
from torchtv.solvers.registry import named


@named("newton")
class Newton(OnSmoothedTV[S]):
    """Minimise F, a Gaussian fit D plus Σ weight · s, where s = √(|∇u|² + β²).

        H = ∇²D + ∇ᵀ weight / s · (I − n nᵀ) ∇,    n = ∇u / s
        u ← u − α H⁻¹ ∇F(u),    α by backtracking from 1

    Conjugate gradients solve the system, so H is never formed. Full steps succeed only within
    about β of the minimiser, which is why β has to fall gradually.

    Args:
        smoothing: A fixed β, in place of one that falls to zero.
    """

    haste = 4.0
    first_check = 2

    def step(self, problem: Problem, state: S) -> S:
        objective = SmoothedTV(problem, state)
        direction = objective.direction([partial(_tangential, piece) for piece in objective.pieces])
        return self._after_line_search(objective, state, direction)

    def _after_line_search(
        self, objective: SmoothedTV, state: S, direction: Tensor, **fields: tuple[Tensor, ...]
    ) -> S:
        alpha = self.primal_factor * objective.backtrack(direction, torch.ones_like(state.move))
        x = torch.addcmul(state.x, per_image(alpha, direction), direction)
        wanted = gradual.rms(objective.problem.output(direction))
        return self._advanced(objective.problem, state, x, wanted, **fields)


def _tangential(piece: Piece, v: Tensor) -> Tensor:
    return v - piece.normal * piece.group.dot(piece.normal, v)
