"""The fast iterative shrinkage-thresholding algorithm of Beck and Teboulle (2009)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, per_image
from torchtv.problem import Problem
from torchtv.solvers.on_dual import dual
from torchtv.solvers.on_dual.forward_backward import ForwardBackward, is_exact
from torchtv.solvers.parts import gradual
from torchtv.solvers.registry import named


@dataclass(frozen=True)
class State(dual.State):
    """`restart_move` is the length of the step at the last restart, and `most_t` a cap on t."""

    ahead: Tensor
    t: Tensor
    restart_move: Tensor
    most_t: Tensor


@named("fista")
class FISTA(ForwardBackward[State]):
    """Forward-backward steps from an extrapolated point v.

        u⁺ ← prox of τ R at v − τ ∇D(v)
        t⁺ ← (1 + √(1 + 4 t²)) / 2
        v  ← u⁺ + (t − 1) / t⁺ · (u⁺ − u)

    t returns to 1 when a step opposes the momentum (O'Donoghue and Candès, 2015). Momentum can
    amplify the lag of the inner prox, so t is capped whenever the step at a restart has grown.

    Args:
        inner_steps: The number of dual steps in each prox.
    """

    def cost(self, problem: Problem) -> float:
        """With an exact prox, a signal's jumps find their places far sooner than by a splitting."""
        suits = is_exact(problem) and not problem.fit.has_prox(problem.start)
        return 300 if suits and not self.objection(problem) else math.inf

    def init_at(self, problem: Problem, duals: tuple[Tensor, ...]) -> State:
        state = super().init_at(problem, duals)
        one, unlimited = (torch.full_like(state.count, value) for value in (1, torch.inf))
        return State(**vars(state), ahead=state.x, t=one, restart_move=unlimited, most_t=unlimited)

    def _step(self, problem: Problem, state: State, fused: bool) -> State:
        x, duals = self._descend(problem, state, state.ahead, fused)
        change = x - state.x
        length, restarts = gradual.rms(change.detach()), image_dot(state.ahead - x, change) > 0
        has_grown = restarts & (length > state.restart_move)
        most_t = torch.where(has_grown, (state.t / 2).clamp_min(1), state.most_t)
        restart_move = torch.where(restarts, length, state.restart_move)
        t = torch.where(restarts, 1, state.t)
        next_t = torch.minimum((1 + torch.sqrt(1 + 4 * t.square())) / 2, most_t)
        ahead = torch.addcmul(x, per_image((t - 1) / next_t, x), change)
        momentum = {"ahead": ahead, "t": next_t, "restart_move": restart_move, "most_t": most_t}
        return gradual.advanced(problem, state, x, duals=duals, **momentum)
