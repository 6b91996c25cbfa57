"""Chambolle's (2004) semi-implicit iteration on the dual of denoising."""

from torchtv._base.tensors import per_image
from torchtv.problem import Problem
from torchtv.solvers.on_dual import dual
from torchtv.solvers.parts import gradual, groups
from torchtv.solvers.registry import named


@named("chambolle")
class Chambolle(dual.DualAscent[dual.State]):
    """Denoise with TV, or with any regulariser that sums Euclidean lengths.

        p ← (p + τ K u) / (1 + τ |K u| / weight)
        u ← y − Kᴴ p

    It converges while τ ≤ 1 / ‖K‖², which is 1/8 for an image.

    Args:
        tau: The step in place of that bound.
    """

    def objection(self, problem: Problem) -> str | None:
        return super().objection(problem) or groups.lengths_objection(problem.penalties)

    def step(self, problem: Problem, state: dual.State) -> dual.State:
        tau = self.step_length(problem, state, 1.0)
        duals = tuple(
            groups.semi_implicit_step(term, p, term.operator(state.x), per_image(tau, p))
            for term, p in zip(problem.penalties, state.duals, strict=True)
        )
        return gradual.advanced(problem, state, dual.primal(problem, duals), duals=duals)
