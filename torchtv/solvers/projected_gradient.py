"""Projected gradient descent on Huber-smoothed TV: (4.81) of Weiss, Aubert and Blanc-Féraud."""

from torch import Tensor

from torchtv._tensors import per_image
from torchtv.problem import Problem
from torchtv.solvers.envelope import Envelope, envelope_objection
from torchtv.solvers.smoothing import Smoothed, State

_SHARE = 1.9  # at the bound of 2, the finest oscillation would never fade


class ProjectedGradient(Smoothed):
    """Minimise the smoothed regulariser R_μ within a constraint.

        u ← Π(u − τ ∇R_μ(u)),    τ just under 2 μ / ‖K‖²

    A fit with a weight takes its prox in place of the projection Π, or else joins the gradient.

    Args:
        smoothing: A fixed μ, in place of one that falls to zero.
    """

    name = "projected-gradient"
    haste, bias = 1.0, 0.5

    def objection(self, problem: Problem) -> str | None:
        return envelope_objection(problem)

    def step(self, problem: Problem, state: State) -> State:
        smoothed, x = Envelope(problem, state.smoothing), state.x
        tau = per_image(_SHARE * self.primal_factor * smoothed.step(state), x)
        return self._advanced(problem, state, smoothed.prox(x - tau * smoothed.gradient(x), tau))

    def duals(self, problem: Problem, state: State) -> tuple[Tensor, ...]:
        return Envelope(problem, state.smoothing).duals(state.x)
