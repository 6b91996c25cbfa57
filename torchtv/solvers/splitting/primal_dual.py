"""What Chambolle-Pock and ADMM share: the dual step, and the choice of its length."""

import dataclasses
import warnings
from typing import ClassVar, Protocol, TypeVar, Unpack

import torch
from torch import Tensor

from torchtv._base.tensors import per_image
from torchtv._base.tree import tensors
from torchtv.functionals import Ball
from torchtv.kernels.gpu.runtime import has_kernels
from torchtv.problem import Problem, Term
from torchtv.solvers.base import Fusable
from torchtv.solvers.core import steps
from torchtv.solvers.core.iteration import Factors, HasUnknown, Stepper, repeat

RELAXATION = 1.8
_SMOOTH_RELAXATION = 1.4  # the bound is 1.5 with a smooth term that is not quadratic


class WithDuals(Protocol):
    """What the states of these solvers share."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    @property
    def x(self) -> Tensor: ...
    @property
    def duals(self) -> tuple[Tensor, ...]: ...
    @property
    def sigmas(self) -> tuple[Tensor, ...]: ...


S = TypeVar("S", bound=WithDuals)


class Options(Factors, total=False):
    relaxation: float | None
    fused: bool
    compiled: bool


class PrimalDual(Fusable[S]):
    """A solver whose state has `duals`, the penalties' first, and a step `sigmas` for each.

    Args:
        relaxation: Between 0 and 2.
        fused: Whether the driver may use the fused kernels: numba's on a CPU, Triton's on CUDA.
        compiled: Whether, in their place, the driver runs `step` under `torch.compile`. It is meant
            for many images of one size, and a model that the kernels do not cover: compiling
            takes many seconds, and gains little on ADMM's complex spectra.
    """

    has_scale = takes_load = has_exact_duals = True

    def __init__(
        self,
        *,
        relaxation: float | None = None,
        fused: bool = True,
        compiled: bool = False,
        **factors: Unpack[Factors],
    ) -> None:
        super().__init__(**factors)
        if relaxation is not None and not 0 < relaxation < 2:
            raise ValueError(f"relaxation must lie between 0 and 2, not {relaxation}")
        self.relaxation, self.fused, self.compiled = relaxation, fused, compiled

    def stepper(self, problem: Problem) -> Stepper[S]:
        if not self.compiled:
            fused = self.fused and has_kernels(problem.start)
            return (self._fused_stepper(problem) if fused else None) or super().stepper(problem)
        step = torch.compile(self.step, fullgraph=True)

        def compiled_or_plain(state: S) -> S:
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

    def _fused_stepper(self, problem: Problem) -> Stepper[S] | None:
        """A stepper that runs whole steps on the kernels, if they cover the problem."""
        return None

    def duals(self, problem: Problem, state: S) -> tuple[Tensor, ...]:
        return state.duals[: len(problem.penalties)]

    def residual(self, problem: Problem, state: S) -> Tensor | None:
        """A constraint that is a dual term is met only in the limit, so it is checked too."""
        ball, index = problem.fit.functional, len(problem.penalties)
        if not isinstance(ball, Ball) or len(state.duals) == index:
            return None
        z = problem.fit.operator(problem.within_bounds(state.x))
        misfit = ball.misfit(z, state.duals[index], per_image(1 / state.sigmas[index], z))
        return misfit / ball.slack * problem.scale()

    def resume(self, problem: Problem, state: HasUnknown) -> S:
        fresh = self.init(problem)
        if type(state) is not type(fresh) or self._shapes(state) != self._shapes(fresh):
            return super().resume(problem, state)
        return dataclasses.replace(fresh, **{name: getattr(state, name) for name in self.iterates})

    def _shapes(self, state: HasUnknown) -> list[torch.Size]:
        return [t.shape for name in self.iterates for t in tensors(getattr(state, name))]

    def _relaxation(self, problem: Problem) -> float:
        if not problem.is_convex:
            return self.relaxation or 1.0
        return self.relaxation or (_SMOOTH_RELAXATION if problem.smooth else RELAXATION)


def ascend(
    term: Term, dual: Tensor, x: Tensor, sigma: Tensor, relaxation: float, fused: bool
) -> tuple[Tensor, Tensor]:
    """One term's new dual p after a step at x, and Kᴴ p; by the kernels where they cover it."""
    if fused:
        from torchtv.solvers.fused import step as fused_step

        if (both := fused_step.ascend(term, dual, x, sigma, relaxation)) is not None:
            return both
    return steps.ascend(term, dual, x, sigma, relaxation)
