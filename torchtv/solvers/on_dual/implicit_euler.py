"""Algorithms 2 and 3 of Almansa, Caselles, Haro and Rougé (2006)."""

from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor

from torchtv._base.tensors import per_image, whole
from torchtv.problem import Problem
from torchtv.solvers.core import quadratic, steps
from torchtv.solvers.core.iteration import Factors
from torchtv.solvers.on_dual import dual
from torchtv.solvers.parts import gradual, groups, linear_solve
from torchtv.solvers.registry import named

_TIME_STEP = 0.2  # times 1 / stiffness: the paper's 1 / weight, freed of the image's scale
_LINEAR_STEPS, _LINEAR_RTOL = 4, 0.3


@dataclass(frozen=True)
class State(dual.State):
    tau: Tensor
    multiplier: Tensor | None


@named("implicit-euler")
class ImplicitEuler(dual.WithDuals[State]):
    """Follow the gradient flow of a quadratic fit D plus TV by implicit steps of length τ.

    With Q = I + τ ∇²D, a step solves Q (u⁺ − u) + τ ∇D(u) + τ Kᴴ p = 0 for u⁺ and the dual field p,
    by Chambolle's iteration with Q⁻¹ applied by conjugate gradients:

        u⁺ ← u − τ Q⁻¹ (∇D(u) + Kᴴ p)
        p  ← (p + σ K u⁺) / (1 + σ |K u⁺| / weight),    σ = 1 / (τ ‖K‖²)

    Args:
        tau: The time step in place of the automatic one.
        inner_steps: The number of Chambolle's steps in each time step.
        preconditioner: Spectral weights for the conjugate gradients; see `ConjugateGradient`.
    """

    first_check = 3

    def __init__(
        self,
        tau: Tensor | float | None = None,
        *,
        inner_steps: int = 10,
        preconditioner: linear_solve.SpectralWeights | None = None,
        **factors: Unpack[Factors],
    ) -> None:
        super().__init__(**factors)
        self.tau, self.preconditioner = gradual.positive(tau, "tau"), preconditioner
        self.inner_steps = whole(inner_steps, "inner_steps")

    def objection(self, problem: Problem) -> str | None:
        return quadratic.quadratic_objection(problem) or groups.lengths_objection(problem.penalties)

    def init_at(self, problem: Problem, duals: tuple[Tensor, ...]) -> State:
        x, stiffness = problem.start, steps.stiffness(problem)
        tau = _TIME_STEP / stiffness if self.tau is None else self.tau * torch.ones_like(stiffness)
        multiplier = linear_solve.spectral_multiplier(self.preconditioner, x)
        return State(*gradual.first_fields(problem, x), duals, tau, multiplier)

    def step(self, problem: Problem, state: State) -> State:
        x, duals, terms = state.x, state.duals, quadratic.quadratic_terms(problem)
        tau = self.primal_factor * state.tau
        sigma = self.dual_factor * gradual.reciprocal(tau * dual.penalty_norm(problem, state))
        tau = per_image(tau, x)

        def solve(target: Tensor) -> linear_solve.Krylov:
            return linear_solve.conjugate_gradients(
                lambda v: torch.addcmul(v, tau, quadratic.hessian(terms, v)),
                target,
                linear_solve.fourier_filter(state.multiplier),
                steps=_LINEAR_STEPS,
                rtol=_LINEAR_RTOL,
            )

        # Each solve corrects the last: for what that left undone, and for the change in p.
        force = dual.pull(problem, duals, x)
        correction = solve(-tau * (quadratic.gradient(terms, x) + force))
        for _ in range(self.inner_steps):
            x, before = x + correction.x, force
            duals = tuple(
                groups.semi_implicit_step(term, p, term.operator(x), per_image(sigma, p))
                for term, p in zip(problem.penalties, duals, strict=True)
            )
            force = dual.pull(problem, duals, x)
            correction = solve(correction.residual - tau * (force - before))
        return gradual.advanced(problem, state, x + correction.x, duals=duals)
