"""The lagged diffusivity fixed point of Vogel and Oman (1996)."""

from torchtv.problem import Problem
from torchtv.solvers.on_primal.smoothed_tv import OnSmoothedTV, SmoothedTV
from torchtv.solvers.on_primal.smoothing import State
from torchtv.solvers.registry import named


@named("lagged-diffusivity")
class LaggedDiffusivity(OnSmoothedTV[State]):
    """Minimise F, a Gaussian fit D plus Σ weight · s, where s = √(|∇u|² + β²).

        u ← u − (∇²D + ∇ᵀ weight / s · ∇)⁻¹ ∇F(u)

    With s held at its last value the problem is a quadratic that lies above F, so F falls at
    every step with no line search. Conjugate gradients solve the system.

    Args:
        smoothing: A fixed β, in place of one that falls to zero.
    """

    haste = 3.0
    first_check = 2

    def step(self, problem: Problem, state: State) -> State:
        objective = SmoothedTV(problem, state)
        direction = objective.direction([lambda v: v for _ in objective.pieces])
        return self._advanced(problem, state, state.x + self.primal_factor * direction)
