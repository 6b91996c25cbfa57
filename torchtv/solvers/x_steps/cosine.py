"""ADMM's x-update for a cartoon and a texture, exact by the cosine transform."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv.functionals import Functional
from torchtv.functionals.textures import BoundedField, DivergenceSplit, OscillationEnergy
from torchtv.operators.base import Product
from torchtv.operators.differences.neumann import LaplacianFilter
from torchtv.problem import Problem, Term
from torchtv.solvers.core import steps
from torchtv.solvers.x_steps.base import ADMMState, Ascended, Ascent, Tuning, XStep, on_x

_SIGMA_PER_STIFFNESS, _BOUNDED_RATIO = 2.0, 10.0


@dataclass(frozen=True, kw_only=True)
class State(ADMMState):
    """The cartoon is the image less ∇ᵀ `field`. A quadratic cost of the field has no dual.

    Attributes:
        force: ∇ᵀ of the first dual.
        scale: The problem's unknown is the field over this; None if it has no such unknown.
    """

    cartoon: Tensor
    field: Tensor
    force: Tensor
    inverse: LaplacianFilter
    scale: float | None

    @property
    def x(self) -> Tensor:
        if self.scale is None:
            return self.cartoon
        return torch.cat([self.cartoon, self.field.flatten(1, 2) / self.scale], 1)


class CosineStep(XStep[State]):
    """The unknown is the field g, and the split terms are f(∇u) and G(g)."""

    warm_up = 0
    biases = (1.0, 0.5)  # much of the field's movement has no divergence, and so no effect

    def split_terms(self, problem: Problem) -> list[Term]:
        first, *on_field = problem.penalties
        if not on_field:
            return [first]
        # Without the operators that pick the cartoon and the field from the unknowns.
        gradient = first.operator.outer if isinstance(first.operator, Product) else first.operator
        scale = problem.fit.holding(DivergenceSplit).scale
        return [Term(first.functional, gradient), on_x(_OfField(on_field[0].functional, scale))]

    def init(self, problem: Problem, tuning: Tuning) -> State:
        image, fit, terms = problem.target, problem.fit.functional, self.split_terms(problem)
        field = torch.zeros_like(terms[0].operator.like_output(image))
        first = tuning.dual_factor * _SIGMA_PER_STIFFNESS * steps.stiffness(problem)
        if isinstance(fit, OscillationEnergy):
            second, scale = (fit.factor * torch.ones_like(per_image(first, image))).flatten(), None
        else:
            second = first / (_BOUNDED_RATIO if is_bounded(problem) else 3)
            scale = problem.fit.holding(DivergenceSplit).scale
        duals = (field,) * len(terms)
        return State(
            duals=duals,
            sigmas=(first, second),
            last_check=(*(image, field)[: len(terms)], *duals),
            cartoon=image,
            field=field,
            force=torch.zeros_like(image),
            inverse=_inverse(image, (first, second)),
            scale=scale,
        )

    def primals(self, state: State) -> tuple[Tensor, ...]:
        return (state.cartoon, state.field)[: len(state.duals)]

    def ascents(self, problem: Problem, state: State, tuning: Tuning) -> list[Ascent]:
        return list(zip(self.split_terms(problem), self.primals(state), state.sigmas, strict=False))

    def solve(self, problem: Problem, state: State, ascended: Ascended, tuning: Tuning) -> State:
        gradient, (first, second) = self.split_terms(problem)[0].operator, state.sigmas
        g, force, extrapolation = state.field, ascended[0][1], 2 / tuning.relaxation
        assert force is not None
        if state.scale is None:
            q = per_image(second, g) * g
        else:
            q = state.duals[1].lerp(ascended[1][0], extrapolation)
        laplacian = gradient.normal(gradient.adjoint(q))
        source = state.force.lerp(force, extrapolation)
        source.addcmul_(per_image(first / second, laplacian), laplacian)
        length = per_image(tuning.relaxation * tuning.primal_factor / second, g)
        field = g.addcmul(length, gradient(state.inverse(source)).sub_(q))
        cartoon = problem.target - gradient.adjoint(field)
        return dataclasses.replace(state, cartoon=cartoon, field=field, force=force)

    def with_sigmas(self, problem: Problem, state: State, sigmas: tuple[Tensor, ...]) -> State:
        return dataclasses.replace(state, sigmas=sigmas, inverse=_inverse(state.cartoon, sigmas))


def is_bounded(problem: Problem) -> bool:
    return isinstance(problem.penalties[-1].functional, BoundedField)


@dataclass(frozen=True)
class _OfField(Functional):
    """G(g) = `measure` of g / scale, with the components of g as channels."""

    measure: Functional
    scale: float

    def conjugate_prox(self, p: Tensor, step: Tensor) -> Tensor:
        point = (self.scale * p).flatten(1, 2)
        new = self.measure.conjugate_prox(point, per_image(self.scale**2 * step, point))
        return new.view(p.shape) / self.scale


def _inverse(like: Tensor, sigmas: tuple[Tensor, ...]) -> LaplacianFilter:
    ratio = per_image(sigmas[0] / sigmas[1], like)
    return LaplacianFilter.of(like, lambda eigenvalues: 1 / (1 + ratio * eigenvalues.square()))
