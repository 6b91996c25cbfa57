"""The two halves of a primal-dual step, and the scales that set their lengths."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, per_image, real_dtype, safe_sqrt
from torchtv.functionals import SquaredDistance
from torchtv.problem import Problem, Term

_UNREGULARISED_STIFFNESS = 1e-3


@dataclass(frozen=True)
class State:
    x: Tensor
    extrapolated: Tensor
    duals: tuple[Tensor, ...]
    tau: Tensor
    sigmas: tuple[Tensor, ...]


class Move(NamedTuple):
    """The primal half of a step: relax, descend along `force`, take g's prox, extrapolate."""

    problem: Problem
    fit: Term | None
    relaxation: float

    def __call__(
        self, x: Tensor, extrapolated: Tensor, force: Tensor, tau: Tensor, theta: Tensor
    ) -> tuple[Tensor, Tensor]:
        base, tau = relaxed(x, extrapolated, self.relaxation), per_image(tau, x)
        x = torch.addcmul(base, tau, force, value=-1)
        x = self.problem.within_bounds(x if self.fit is None else self.fit.prox(x, tau))
        return x, torch.addcmul(x, per_image(theta, x), x - base)


def relaxed(x: Tensor, extrapolated: Tensor, relaxation: float) -> Tensor:
    """The over-relaxed iterate. The state keeps the one before relaxation, which is feasible."""
    return x if relaxation == 1 else torch.lerp(x, extrapolated, relaxation - 1)


def ascend(
    term: Term, dual: Tensor, x: Tensor, sigma: Tensor, relaxation: float
) -> tuple[Tensor, Tensor]:
    dual = dual_step(term, dual, term.operator(x), sigma, relaxation)
    return dual, term.pull(dual, x)


def dual_step(term: Term, dual: Tensor, z: Tensor, sigma: Tensor, relaxation: float) -> Tensor:
    """p + relaxation · (prox of σ f* at p + σ z − p)."""
    sigma = per_image(sigma, dual)
    new = term.functional.conjugate_prox(torch.addcmul(dual, sigma, z), sigma)
    return new if relaxation == 1 else torch.lerp(dual, new, relaxation)


def descends_on_fit(problem: Problem) -> bool:
    """Whether to use the fit's gradient, which needs only its operator's normal."""
    f = problem.fit.functional
    return (
        problem.fit.operator.prefers_normal and isinstance(f, SquaredDistance) and not f.has_exact
    )


def zero_duals(problem: Problem, terms: list[Term]) -> tuple[Tensor, ...]:
    duals = []
    for term in terms:
        z = term.operator.like_output(problem.start)
        dtype = torch.promote_types(z.dtype, getattr(term.functional, "target", z).dtype)
        duals.append(z.new_zeros((), dtype=dtype).expand(z.shape))
    return tuple(duals)


def stiffness(problem: Problem) -> Tensor:
    """Each image's weight over its contrast, |p| / |K x|: the natural size of a dual step σ."""
    x = problem.start
    unregularised = x.new_full((len(x),), _UNREGULARISED_STIFFNESS, dtype=real_dtype(x))
    # A photograph's deviation is a fifth of its range. Where the two disagree, as in a field of
    # stars, steps must suit both the bulk and the peaks.
    image, typical = problem.output(x).flatten(1), problem.scale() / 5
    deviation = safe_sqrt(abs2(image - image.mean(1, keepdim=True)).mean(1))
    if problem.span is not None:
        deviation = deviation.clamp(typical / 2, 5 * typical)
    contrast = (typical * (deviation + 0.01 * typical)).sqrt()
    for term in problem.penalties:
        size = contrast * (term.operator.squared_norm(x) / 8).sqrt()
        if (value := term.functional.stiffness(size)) is not None:
            return torch.where(value > 0, value, unregularised)
    return unregularised


def curvature(term: Term, like: Tensor) -> Tensor:
    """The Lipschitz constant of a smooth term's functional, for each image."""
    value = term.functional.curvature()
    if value is None:
        raise ValueError(
            f"the problem's smooth term, {type(term.functional).__name__}, is not smooth"
        )
    return like.new_ones(len(like), dtype=real_dtype(like)) * value
