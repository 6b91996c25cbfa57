"""The terms of a problem whose Hessian is constant."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchtv._base.tensors import readable
from torchtv.functionals import HalfSquare, Penalty, SquaredDistance
from torchtv.problem import Problem, Term


def is_quadratic(term: Term) -> bool:
    f = term.functional
    return type(f) is HalfSquare or (type(f) is SquaredDistance and not f.has_exact)


def quadratic_terms(problem: Problem) -> list[Term]:
    return [term for term in problem.terms if is_quadratic(term)]


def quadratic_objection(problem: Problem) -> str | None:
    """Why the problem is more than a quadratic plus penalties, if it is."""
    if not is_quadratic(problem.fit) or (problem.smooth and not is_quadratic(problem.smooth)):
        return "needs a weight, Gaussian noise and a finite confidence"
    return "takes no bounds" if problem.bounds else None


def without_exact(fit: Term) -> Term:
    """A squared distance less its samples of infinite confidence, which are constraints."""
    f = fit.holding(SquaredDistance)
    if not f.has_exact:
        return fit
    finite = fit.memo.get("finite", None, [], f.finite_confidence)
    return Term(SquaredDistance(f.target, torch.as_tensor(finite)), fit.operator)


def gradient(terms: Iterable[Term], x: Tensor) -> Tensor:
    """The gradient of a sum of smooth terms."""
    return total((term.gradient(x) for term in terms), x)


def hessian(terms: Iterable[Term], direction: Tensor) -> Tensor:
    """The Hessian of a sum of quadratic terms, applied to `direction`."""
    product = total((_hessian(term, direction) for term in terms), direction)
    return product if direction.is_complex() else product.real


def total(parts: Iterable[Tensor], like: Tensor) -> Tensor:
    """The sum of `parts`; zeros if there are none."""
    first, *others = [*parts] or [torch.zeros_like(like)]
    return sum(others, first)


def _hessian(term: Term, direction: Tensor) -> Tensor:
    f = term.functional
    if isinstance(f, SquaredDistance):
        return term.operator.normal(direction, None if f.confidence is None else f.confidence**2)
    assert isinstance(f, HalfSquare)
    if f.weight[0].numel() == 1:
        return f.weight * term.operator.normal(direction)
    return term.operator.normal(direction, f.radius())


def has_no_weight(term: Term) -> bool:
    f = term.functional
    return isinstance(f, Penalty) and readable(f.weight) and not f.weight.any()
