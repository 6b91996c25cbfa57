"""ADMM's x-update for stripes: an offset for each line, exact by a cosine transform across them."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv.functionals.textures import StripeEnergy
from torchtv.operators.differences.neumann import laplacian_filter
from torchtv.problem import Problem, Term
from torchtv.solvers.core import steps
from torchtv.solvers.x_steps.base import ADMMState, Ascended, Ascent, Tuning, XStep

_SIGMA_PER_STIFFNESS = 3.0


@dataclass(frozen=True, kw_only=True)
class State(ADMMState):
    cartoon: Tensor
    extrapolated: Tensor

    @property
    def x(self) -> Tensor:
        return self.cartoon


class LineStep(XStep[State]):
    """On images that differ from the data by stripes alone, M is 1 + σ L, with L in one axis."""

    warm_up = 1
    biases = (1.0, 1.0)

    def split_terms(self, problem: Problem) -> list[Term]:
        return [*problem.penalties]

    def init(self, problem: Problem, tuning: Tuning) -> State:
        fit, sigma = problem.fit.holding(StripeEnergy), steps.stiffness(problem)
        sigma = _SIGMA_PER_STIFFNESS * sigma if tuning.sigma is None else tuning.sigma + 0 * sigma
        x = fit.target + fit.stripes(problem.start - fit.target)
        duals = steps.zero_duals(problem, self.split_terms(problem))
        return State(duals=duals, sigmas=(sigma,), cartoon=x, extrapolated=x)

    def ascents(self, problem: Problem, state: State, tuning: Tuning) -> list[Ascent]:
        return [(problem.penalties[0], state.extrapolated, tuning.dual_factor * state.sigmas[0])]

    def solve(self, problem: Problem, state: State, ascended: Ascended, tuning: Tuning) -> State:
        fit, force = problem.fit.holding(StripeEnergy), ascended[0][1]
        assert force is not None

        def inverse(profile: Tensor) -> Tensor:
            sigma = per_image(state.sigmas[0], profile)
            return laplacian_filter(profile, lambda e: tuning.primal_factor / (1 + sigma * e))

        base = steps.relaxed(state.cartoon, state.extrapolated, tuning.relaxation)
        move = fit.stripes(base - fit.target + force, inverse)
        return dataclasses.replace(state, cartoon=base - move, extrapolated=base.sub(move, alpha=2))

    def with_sigmas(self, problem: Problem, state: State, sigmas: tuple[Tensor, ...]) -> State:
        return dataclasses.replace(state, sigmas=sigmas)
