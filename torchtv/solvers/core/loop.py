"""The loops that run every solver: for a number of steps, or until `tol` is met."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np
import torch

from torchtv._tensors import all_finite, one_of, readable
from torchtv.problem import Problem
from torchtv.solvers.core.iteration import Iteration, S, Stepper, hold
from torchtv.solvers.core.progress import progress_bar
from torchtv.solvers.core.solution import Check
from torchtv.solvers.core.stopping import checks, tail_of
from torchtv.typing import GradientMode

DEFAULT_MAX_ITER = 20_000
GRADIENTS = get_args(GradientMode)


@dataclass(frozen=True)
class Settings:
    """How to run a solve; `tasks.options.Options` describes the fields."""

    tol: float = 1e-3
    max_iter: int | None = None
    gradient: str | None = None
    progress: bool = False
    callback: Callable[..., object] | None = None
    warn: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, numbers.Real) and 0 <= self.tol < math.inf):
            raise ValueError(f"tol must be a number from 0 up, not {self.tol!r}")
        if self.max_iter is None and self.tol == 0:
            raise ValueError("tol=0 runs exactly max_iter steps, so give max_iter")
        if self.max_iter is not None and not (self.max_iter >= 0 and self.max_iter % 1 == 0):
            raise ValueError(f"max_iter must be a whole number from 0 up, not {self.max_iter!r}")
        if self.gradient is not None:
            one_of(self.gradient, GRADIENTS, "gradient")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of the state, not {self.callback!r}")

    @property
    def limit(self) -> int:
        return DEFAULT_MAX_ITER if self.max_iter is None else int(self.max_iter)

    @property
    def mode(self) -> str:
        return self.gradient or ("unrolled" if self.tol == 0 else "implicit")


def run_fixed(
    solver: Iteration[S], problem: Problem, settings: Settings, advance: Stepper[S], state: S
) -> tuple[S, list[list[Check]]]:
    everyone = np.ones(len(problem.start), bool)
    chunk = max(1, settings.limit // 50 if settings.progress else settings.limit)
    with progress_bar(settings.progress) as report:
        for done in range(0, settings.limit, chunk):
            state = advance(state, min(chunk, settings.limit - done), everyone)
            report(min(1, (done + chunk) / settings.limit))
    if readable(state.x) and not all_finite(state.x):
        raise _diverged(solver)
    return state, [[] for _ in everyone]


def run_to_tol(
    solver: Iteration[S], problem: Problem, settings: Settings, advance: Stepper[S], state: S
) -> tuple[S, list[list[Check]]]:
    with torch.no_grad():
        scale = problem.scale()
        tail = tail_of(problem, solver.watched(problem, state))
    scales, tolerances = np.array(scale.tolist()), settings.tol * scale
    active, done = np.ones(len(scales), bool), 0
    history: list[list[Check]] = [[] for _ in scales]
    with progress_bar(settings.progress) as report:
        for count, share in checks(solver.first_check, settings.limit, settings.tol):
            state, done = advance(state, count, active), done + count
            with torch.no_grad():
                errors = tail.update(solver.watched(problem, state), share)
                if (residual := solver.residual(problem, state)) is not None:
                    errors = np.maximum(errors, residual.tolist())
            errors /= scales
            if not np.isfinite(errors[active]).all():
                raise _diverged(solver)
            for image in np.flatnonzero(active):
                history[image].append(Check(done, float(errors[image])))
            active = active & (errors > settings.tol)
            if not active.any():
                break
            report(math.log(min(errors.max(), 1)) / math.log(min(settings.tol, 0.5)))
            adapted = solver.adapt(problem, state, tolerances)
            state = adapted if active.all() or adapted is state else hold(adapted, state, active)
    return state, history


def _diverged(solver: Iteration[S]) -> FloatingPointError:
    return FloatingPointError(
        f"{type(solver).__name__} made NaN or infinity from finite input: its steps are too long "
        "for this problem, or an operator's adjoint or norm is wrong"
    )
