"""The fast iterative shrinkage-thresholding algorithm of Beck and Teboulle (2009)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._tensors import image_dot, per_image
from torchtv.problem import Problem
from torchtv.solvers import dual, gradual
from torchtv.solvers.forward_backward import ForwardBackward


@dataclass(frozen=True)
class State(dual.State):
    ahead: Tensor
    t: Tensor


class FISTA(ForwardBackward):
    """Forward-backward steps from an extrapolated point v.

        u⁺ ← prox of τ R at v − τ ∇D(v)
        t⁺ ← (1 + √(1 + 4 t²)) / 2
        v  ← u⁺ + (t − 1) / t⁺ · (u⁺ − u)

    t returns to 1 when a step opposes the momentum (O'Donoghue and Candès, 2015), which keeps the
    errors of the inner prox from growing.

    Args:
        inner_steps: The number of dual steps in each prox.
    """

    name = "fista"

    def init_at(self, problem: Problem, duals: tuple[Tensor, ...]) -> State:
        state = super().init_at(problem, duals)
        return State(**vars(state), ahead=state.x, t=torch.ones_like(state.count))

    def _step(self, problem: Problem, state: State, fused: bool) -> State:
        x, duals = self._descend(problem, state, state.ahead, fused)
        change = x - state.x
        t = torch.where(image_dot(state.ahead - x, change) > 0, 1, state.t)
        following = (1 + torch.sqrt(1 + 4 * t.square())) / 2
        ahead = torch.addcmul(x, per_image((t - 1) / following, x), change)
        return gradual.advanced(problem, state, x, duals=duals, ahead=ahead, t=following)
