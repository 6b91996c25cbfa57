"""Forward-backward splitting (Combettes and Wajs, 2005), with the prox of TV found on its dual."""

from typing import Unpack

import torch
from torch import Tensor

from torchtv._base.tensors import per_image, readable, whole
from torchtv.problem import Problem
from torchtv.solvers.base import Fusable
from torchtv.solvers.core import quadratic
from torchtv.solvers.core.iteration import Factors
from torchtv.solvers.on_dual import dual
from torchtv.solvers.on_dual.taut_string import exact_prox, has_exact_prox
from torchtv.solvers.parts import gradual
from torchtv.solvers.registry import named
from torchtv.solvers.splitting.primal_dual import ascend


@named("forward-backward")
class ForwardBackward(Fusable[dual.S], dual.WithDuals[dual.S]):
    """Minimise a smooth fit D plus a regulariser R within bounds.

        u ← prox of τ R at u − τ ∇D(u),    τ = 1 / Lipschitz(∇D)

    The prox is Chambolle's dual projection, with Beck and Teboulle's momentum. It starts from the
    last step's duals, so a few inner steps are enough and the limit is exact. For signals
    on the CPU it is exact at once.

    Args:
        inner_steps: The number of dual steps in each prox.
    """

    first_check = 3

    def __init__(self, inner_steps: int = 10, **factors: Unpack[Factors]) -> None:
        super().__init__(**factors)
        self.inner_steps = whole(inner_steps, "inner_steps")

    def objection(self, problem: Problem) -> str | None:
        if problem.fit.functional.curvature() is None:
            return "needs a smooth fit: a weight, Gaussian noise and a finite confidence"
        # The inner steps damp only what the fit sees; any other unknown would oscillate for long.
        if problem.output(problem.start).shape[1] != problem.start.shape[1]:
            return "needs the image to be the only unknown"
        return None

    def _step(self, problem: Problem, state: dual.S, fused: bool) -> dual.S:
        x, duals = self._descend(problem, state, state.x, fused)
        return gradual.advanced(problem, state, x, duals=duals)

    def _descend(
        self, problem: Problem, state: dual.State, x: Tensor, fused: bool
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """One forward and one backward step from `x`: the new image and its duals."""
        smooth = [problem.fit, *([problem.smooth] if problem.smooth else [])]
        tau = self.primal_factor * gradual.reciprocal(gradual.lipschitz(problem, state, smooth))
        sigma = self.dual_factor * gradual.reciprocal(tau * dual.penalty_norm(problem, state))
        tau = per_image(tau, x)
        centre = x - tau * quadratic.gradient(smooth, x)
        if is_exact(problem):
            found = exact_prox(problem.penalties[0], centre, tau)
            assert found.dual is not None
            return problem.within_bounds(found.x), ((found.dual / tau).unsqueeze(2),)

        def image(force: Tensor) -> Tensor:
            return problem.within_bounds(torch.addcmul(centre, tau, force, value=-1))

        duals = ahead = state.duals
        force = force_ahead = dual.pull(problem, duals, x)
        for done in range(self.inner_steps):
            u, pairs = image(force_ahead), zip(problem.penalties, ahead, strict=True)
            moves = [ascend(term, p, u, sigma, 1.0, fused) for term, p in pairs]
            new, new_force = tuple(p for p, _ in moves), quadratic.total((f for _, f in moves), x)
            momentum = 1 + done / (done + 3)
            ahead = tuple(torch.lerp(p, q, momentum) for p, q in zip(duals, new, strict=True))
            duals, force, force_ahead = new, new_force, torch.lerp(force, new_force, momentum)
        return image(force), duals


def is_exact(problem: Problem) -> bool:
    return has_exact_prox(problem) and problem.start.is_cpu and readable(problem.start)
