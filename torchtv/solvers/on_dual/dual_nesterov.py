"""Nesterov's scheme on the dual of denoising: (3.78) of Weiss, Aubert and Blanc-Féraud."""

from dataclasses import dataclass

from torch import Tensor

from torchtv.problem import Problem
from torchtv.solvers.on_dual import dual
from torchtv.solvers.parts import gradual
from torchtv.solvers.parts.nesterov_scheme import Scheme
from torchtv.solvers.registry import named


@dataclass(frozen=True)
class State(dual.State):
    schemes: tuple[Scheme, ...]


@named("dual-nesterov")
class DualNesterov(dual.DualAscent[State]):
    """Denoise with any regulariser of one unknown. The dual is smooth, so nothing is smoothed.

    Each dual field follows `Scheme`, with the gradient −K u at u = y − Kᴴ p / confidence², and the
    projection on |p| ≤ weight. The dual objective's excess falls as 1 / k².

    Args:
        tau: The step in place of 1 / L, which is 1/8 for an image.
    """

    def init_at(self, problem: Problem, duals: tuple[Tensor, ...]) -> State:
        progress = gradual.first_fields(problem, dual.primal(problem, duals))
        return State(*progress, duals, tuple(map(Scheme.begin, duals)))

    def step(self, problem: Problem, state: State) -> State:
        tau = self.step_length(problem, state, 1.0)
        ahead = dual.primal(problem, (scheme.ahead for scheme in state.schemes))
        steps = [
            scheme.advance(-term.operator(ahead), tau, state.count, term.functional.conjugate_prox)
            for term, scheme in zip(problem.penalties, state.schemes, strict=True)
        ]
        duals, schemes = tuple(p for p, _ in steps), tuple(scheme for _, scheme in steps)
        x = dual.primal(problem, duals)
        return gradual.advanced(problem, state, x, duals=duals, schemes=schemes)
