"""Projected gradient on the dual of denoising: Bermúdez and Moreno (1981), after Aujol (2009)."""

from torchtv.problem import Problem
from torchtv.solvers.core import steps
from torchtv.solvers.on_dual import dual
from torchtv.solvers.parts import gradual
from torchtv.solvers.registry import named

_SHARE = 1.9  # at the bound of 2, the finest oscillation would never fade


@named("bermudez-moreno")
class BermudezMoreno(dual.DualAscent[dual.State]):
    """Denoise with any regulariser of one unknown.

        p ← the projection of p + τ K u on |p| ≤ weight
        u ← y − Kᴴ p

    It converges while τ < 2 / ‖K‖², which is 1/4 for an image.

    Args:
        tau: The step in place of one just under that bound.
    """

    def step(self, problem: Problem, state: dual.State) -> dual.State:
        tau = self.step_length(problem, state, _SHARE)
        duals = tuple(
            steps.dual_step(term, p, term.operator(state.x), tau, relaxation=1)
            for term, p in zip(problem.penalties, state.duals, strict=True)
        )
        return gradual.advanced(problem, state, dual.primal(problem, duals), duals=duals)
