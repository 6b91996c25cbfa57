"""Projected gradient descent on Huber-smoothed TV: (4.81) of Weiss, Aubert and Blanc-Féraud."""

from torchtv._base.tensors import per_image
from torchtv.problem import Problem
from torchtv.solvers.on_primal.envelope import Envelope, OnEnvelope
from torchtv.solvers.on_primal.smoothing import State
from torchtv.solvers.registry import named

_SHARE = 1.9  # at the bound of 2, the finest oscillation would never fade


@named("projected-gradient")
class ProjectedGradient(OnEnvelope[State]):
    """Minimise the smoothed regulariser R_μ within a constraint.

        u ← Π(u − τ ∇R_μ(u)),    τ just under 2 μ / ‖K‖²

    A fit with a weight takes its prox in place of the projection Π, or else joins the gradient.

    Args:
        smoothing: A fixed μ, in place of one that falls to zero.
    """

    haste = 1.0

    def step(self, problem: Problem, state: State) -> State:
        smoothed, x = Envelope(problem, state.smoothing), state.x
        tau = per_image(_SHARE * self.primal_factor * smoothed.step(state), x)
        return self._advanced(problem, state, smoothed.prox(x - tau * smoothed.gradient(x), tau))
