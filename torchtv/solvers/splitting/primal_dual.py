"""What Chambolle-Pock and ADMM share: the dual step, and the choice of its length."""

import dataclasses
import warnings
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchtv._tensors import abs2, per_image, real_dtype, safe_sqrt
from torchtv._tree import tensors
from torchtv.functionals import Ball, SquaredDistance
from torchtv.problem import Problem, Term
from torchtv.solvers.core.base import Solver, Stepper, repeat

RELAXATION = 1.8
_SMOOTH_RELAXATION = 1.4  # the bound is 1.5 with a smooth term that is not quadratic
_UNREGULARISED_STIFFNESS = 1e-3


class PrimalDual(Solver):
    """A solver whose state has `duals`, the penalties' first, and a step `sigmas` for each.

    Args:
        relaxation: Between 0 and 2.
        fused: Whether the driver may use the fused CPU kernels.
        compiled: Whether, in their place, the driver runs `step` under `torch.compile`. It is meant
            for CUDA, and for many images of one size: compiling takes many seconds.
    """

    iterates: ClassVar[tuple[str, ...]]
    """The fields of the state that converge to a fixed point."""

    def __init__(
        self,
        *,
        relaxation: float | None = None,
        fused: bool = True,
        compiled: bool = False,
        **factors: Any,
    ) -> None:
        super().__init__(**factors)
        if relaxation is not None and not 0 < relaxation < 2:
            raise ValueError(f"relaxation must lie between 0 and 2, not {relaxation}")
        self.relaxation, self.fused, self.compiled = relaxation, fused, compiled

    def step(self, problem: Problem, state: Any) -> Any:
        return self._step(problem, state, fused=False)

    def fused_step(self, problem: Problem, state: Any) -> Any:
        return self._step(problem, state, fused=self.fused and problem.start.is_cpu)

    def _step(self, problem: Problem, state: Any, fused: bool) -> Any:
        raise NotImplementedError

    def stepper(self, problem: Problem) -> Stepper:
        if not self.compiled:
            fused = self.fused and problem.start.is_cpu
            return self._fused_stepper(problem) if fused else super().stepper(problem)
        step = torch.compile(self.step, fullgraph=True)

        def compiled_or_plain(state: Any) -> Any:
            nonlocal step
            try:
                return step(problem, state)
            except Exception as error:  # no compiler, or an operator that cannot be traced
                if step == self.step:
                    raise
                warnings.warn(f"compiling failed, so plain steps are used: {error}", stacklevel=2)
                step = self.step
                return step(problem, state)

        return repeat(compiled_or_plain)

    def _fused_stepper(self, problem: Problem) -> Stepper:
        return super().stepper(problem)

    def duals(self, problem: Problem, state: Any) -> tuple[Tensor, ...]:
        return state.duals[: len(problem.penalties)]

    def residual(self, problem: Problem, state: Any) -> Tensor | None:
        """A constraint that is a dual term is met only in the limit, so it is checked too."""
        ball, index = problem.fit.functional, len(problem.penalties)
        if not isinstance(ball, Ball) or len(state.duals) == index:
            return None
        z = problem.fit.operator(problem.within_bounds(state.x))
        misfit = ball.misfit(z, state.duals[index], per_image(1 / state.sigmas[index], z))
        return misfit / ball.slack * problem.scale()

    def resume(self, problem: Problem, state: Any) -> Any:
        fresh = self.init(problem)
        if type(state) is not type(fresh) or self._shapes(state) != self._shapes(fresh):
            return super().resume(problem, state)
        return dataclasses.replace(fresh, **{name: getattr(state, name) for name in self.iterates})

    def stationary(self, problem: Problem, state: Any) -> tuple[Self, Any]:
        """A solver and state whose step is the same map every time, for implicit gradients."""
        return self, state

    def _shapes(self, state: Any) -> list[torch.Size]:
        return [t.shape for name in self.iterates for t in tensors(getattr(state, name))]

    def _relaxation(self, problem: Problem) -> float:
        return self.relaxation or (_SMOOTH_RELAXATION if problem.smooth else RELAXATION)

    def _ascend(
        self, term: Term, dual: Tensor, x: Tensor, sigma: Tensor, relaxation: float, fused: bool
    ) -> tuple[Tensor, Tensor]:
        """One term's dual step at the extrapolated point x, and its pull Kᴴ p on the unknown."""
        if fused:
            from torchtv.solvers.fused import step as fused_step

            if (both := fused_step.ascend(term, dual, x, sigma, relaxation)) is not None:
                return both
        return ascend(term, dual, x, sigma, relaxation)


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
    """For each image, the regulariser's force over the contrast: the scale of the dual steps."""
    x = problem.start
    unregularised = x.new_full((len(x),), _UNREGULARISED_STIFFNESS, dtype=real_dtype(x))
    # A photograph's deviation is a fifth of its range. Where the two disagree, as in a field of
    # stars, steps must suit both the bulk and the peaks.
    image, typical = problem.output(x).flatten(1), problem.scale() / 5
    deviation = safe_sqrt(abs2(image - image.mean(1, keepdim=True)).mean(1))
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
