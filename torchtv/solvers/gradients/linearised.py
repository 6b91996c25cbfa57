"""A problem's second-order model at its minimiser, and what that says of the minimiser's gradient.

With pᵢ ∈ ∂fᵢ(Kᵢ x) and Σ Kᵢᴴ pᵢ = 0, let v minimise the model less ⟨g, v⟩, with the duals wᵢ. The
gradient of ⟨g, x⟩ by anything that the terms hold is then that of

    − Σ ⟨pᵢ, Kᵢ v⟩ + ⟨wᵢ, Kᵢ x⟩ + ⟨wᵢ / σ + Kᵢ v, prox of σ fᵢ* at a fixed pᵢ + σ Kᵢ x⟩

for any σ > 0. The model is a `Problem`, so the same solvers and kernels serve it.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, per_image, tiny
from torchtv.functionals import Box, Functional, HalfSquare, KullbackLeibler, SquaredDistance
from torchtv.functionals.distances import Distance
from torchtv.functionals.rician import RicianDistance
from torchtv.functionals.tangents import Tangent, TangentNorm
from torchtv.operators.select import keeps_samples
from torchtv.problem import Problem, Term
from torchtv.solvers.core import quadratic, steps
from torchtv.solvers.core.iteration import Iteration, S

_FLAT = 1e-4  # a separable prox whose derivative is this near to 1 holds its sample exactly


@dataclass(frozen=True)
class Point:
    """A minimiser x, with a dual for the fit and each penalty; None for one with a gradient.

    `bound_dual` is the multiplier of the bounds.
    """

    x: Tensor
    duals: tuple[Tensor | None, ...]
    bound_dual: Tensor | None

    @classmethod
    def of(cls, solver: Iteration[S], problem: Problem, state: S, *, has_bounds: bool) -> "Point":
        """From a solver's state. Only with `has_bounds` is their multiplier found."""
        x, fit, found = problem.within_bounds(state.x), problem.fit, solver.duals(problem, state)
        assert found is not None
        duals = [
            None if _is_smooth(t) else p for t, p in zip(problem.penalties, found, strict=True)
        ]
        own = None if _is_smooth(fit) else solver.fit_dual(problem, state)
        is_wanted = own is None and not _is_smooth(fit)
        if not (is_wanted or has_bounds):
            return cls(x, (own, *duals), None)
        others = zip(problem.terms[1:], [*duals, None], strict=False)
        left = -quadratic.total((_force(term, p, x) for term, p in others), x)
        left = left if problem.load is None else left + problem.load
        own = _fit_subgradient(fit, x, left, steps.stiffness(problem)) if is_wanted else own
        return cls(x, (own, *duals), left - _force(fit, own, x) if has_bounds else None)


def linearised(
    problem: Problem, at: Point, sigma: Tensor, step_scale: Tensor, load: Tensor
) -> Problem:
    """The model at a point, less ⟨load, ·⟩. With `sigma`, the duals give the active set."""
    x, terms = at.x, problem.terms
    models = [
        Term(_model(term, p, x, sigma, step_scale, is_fit=term is problem.fit), term.operator)
        for term, p in zip(terms, at.duals, strict=False)
    ]
    model = Problem(
        torch.zeros_like(x), models[0], tuple(models[1:]), bounds=_box(problem, at, sigma)
    )
    if problem.smooth:
        smooth = Term(_model(problem.smooth, None, x, sigma, step_scale), problem.smooth.operator)
        model = dataclasses.replace(model, smooth=smooth)
    fit, picked = model.fit.functional, model.fit.operator
    # A plain fit can carry the load as its target, which the fused kernels then need not know of.
    if type(fit) is SquaredDistance and fit.confidence is None and keeps_samples(picked):
        target = picked(load)
        if target is load or torch.equal(picked.adjoint(target), load):
            return dataclasses.replace(model, start=load, fit=Term(SquaredDistance(target), picked))
    return dataclasses.replace(model, load=load)


def surrogate(problem: Problem, at: Point, change: Point, sigma: Tensor) -> Tensor:
    """The number whose gradient is wanted, from the `change` that minimises the model."""
    x, v, total = at.x, change.x, at.x.real.new_zeros(len(at.x))
    for term, p, w in zip(problem.terms, [*at.duals, None], [*change.duals, None], strict=False):
        if _is_smooth(term) or term is problem.smooth:
            total = total - image_dot(v, term.gradient(x))
            continue
        z, moved = term.operator(x), term.operator(v)
        assert p is not None
        step = per_image(sigma, z)
        if w is None:  # the model of a separable fit may have a gradient, though the fit has none
            w = torch.zeros_like(p)
        new = term.functional.conjugate_prox(p.addcmul(step, z.detach()), step)
        pairs = [(p, moved), (w, z), (moved.detach().addcdiv(w, step), new)]
        total = total - sum(image_dot(a, b) for a, b in pairs if b.requires_grad)
    if problem.bounds and change.bound_dual is not None:
        active = problem.bounds.project(_unprojected(at, sigma))
        total = total + image_dot(change.bound_dual, active)
    return total.sum()


def _is_smooth(term: Term) -> bool:
    f = term.functional
    if isinstance(f, Distance):
        return type(f) in (SquaredDistance, KullbackLeibler, RicianDistance) and not f.has_exact
    return type(f) is HalfSquare


def _force(term: Term, p: Tensor | None, x: Tensor) -> Tensor:
    return term.gradient(x) if p is None else term.pull(p, x)


def _fit_subgradient(fit: Term, x: Tensor, force: Tensor, sigma: Tensor) -> Tensor:
    """The subgradient p of a fit with a prox for which Aᴴ p is nearest to `force`."""
    f, gram, z = fit.functional, fit.operator.gram(x), fit.operator(x)
    assert gram is not None, "a fit with no dual variable has a prox"
    wanted = fit.operator(force) / torch.where(gram > 0, gram, 1)
    if type(f) is SquaredDistance and f.confidence is not None:
        return torch.where(
            f.confidence.isinf(), wanted, f.finite_confidence() ** 2 * (z - f.target)
        )
    return f.conjugate_prox(wanted + per_image(sigma, z) * z, per_image(sigma, z))


def _model(
    term: Term, p: Tensor | None, x: Tensor, sigma: Tensor, step_scale: Tensor, is_fit: bool = False
) -> Functional:
    f = term.functional
    if type(f) is HalfSquare:
        return f
    if type(f) is SquaredDistance:
        return dataclasses.replace(f, target=torch.zeros_like(f.target))
    z = term.operator(x)
    if p is None and isinstance(f, KullbackLeibler | RicianDistance):
        return SquaredDistance(torch.zeros_like(z), f.root_curvature(z))
    p, step = f.gradient(z) if p is None else p, per_image(sigma, z)
    ahead = p.addcmul(step, z)
    if norm := TangentNorm.of(f, ahead, step, step_scale):
        return norm
    p = f.conjugate_prox(ahead, step)  # so that the pair is exactly complementary
    tangent = Tangent(f, (ahead - p) / step, p, step_scale)
    if not (is_fit and f.separable) or z.is_complex():
        return tangent
    slope = tangent.conjugate_prox(torch.ones_like(z), step)
    curvature = step * slope.clamp_min(0) / (1 - slope).clamp_min(tiny(z))
    return SquaredDistance(
        torch.zeros_like(z), torch.where(slope > 1 - _FLAT, math.inf, curvature.sqrt())
    )


def _unprojected(at: Point, sigma: Tensor) -> Tensor:
    """x + `bound_dual` / σ, whose projection is x."""
    assert at.bound_dual is not None
    return at.x + at.bound_dual / per_image(sigma, at.x)


def _box(problem: Problem, at: Point, sigma: Tensor) -> Box | None:
    """The change is 0 where a bound is active."""
    if problem.bounds is None:
        return None
    free = _unprojected(at, sigma)
    active = problem.bounds.project(free) != free
    if not active.any():
        return None
    radius = torch.where(active, 0, math.inf).to(free)
    return Box(-radius, radius)
