"""The loops that run every solver: for a number of steps, or until `tol` is met."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Generic, get_args

import numpy as np
import torch
from torch import Tensor

from torchtv._base.progress import progress_bar
from torchtv._base.tensors import all_finite, checkable, on_host, one_of
from torchtv._base.tree import tensors
from torchtv.problem import Problem
from torchtv.solvers.core.iteration import Iteration, S, Stepper, hold
from torchtv.solvers.core.solution import Check
from torchtv.solvers.core.stages import stages_of
from torchtv.solvers.core.stopping import Tail, checks, tail_of
from torchtv.typing import GradientMode

DEFAULT_MAX_ITER = 20_000
GRADIENTS = get_args(GradientMode)


@dataclass(frozen=True)
class Settings:
    """How to run a solve; `torchtv.TaskOptions` describes the fields."""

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
    if checkable(problem.start) and not all_finite(state.x):
        raise _diverged(solver)
    return state, [[] for _ in everyone]


def run_to_tol(
    solver: Iteration[S], problem: Problem, settings: Settings, advance: Stepper[S], state: S
) -> tuple[S, list[list[Check]]]:
    if solver.is_direct and settings.limit:
        everyone = np.ones(len(problem.start), bool)
        return advance(state, 1, everyone), [[Check(1, 0.0)] for _ in everyone]
    with torch.no_grad():
        scale = problem.scale()
    history: list[list[Check]] = [[] for _ in scale]
    stages = stages_of(problem, scale)
    with progress_bar(settings.progress) as report:
        run = _Run(solver, settings, advance, history, report)
        if stages is None:
            return run(problem, state, scale, partial(solver.watched, problem)), history
        for span in stages.spans[0 if solver.has_scale else -1 :]:
            if run.done == settings.limit:  # an earlier stage's verdict is on a wider scale
                for checked, ratio in zip(
                    history, on_host(stages.spans[0] / scale).tolist(), strict=True
                ):
                    checked[-1:] = [Check(count, ratio * error) for count, error in checked[-1:]]
                break
            staged = dataclasses.replace(problem, span=span)
            state = solver.resume(staged, state) if solver.has_scale else state
            state = run(staged, state, span, lambda s: problem.output(s.x) * stages.leniency)
    return state, history


@dataclass
class _Run(Generic[S]):
    """Steps and checks until every image is within `tol`. A further call goes on counting."""

    solver: Iteration[S]
    settings: Settings
    advance: Stepper[S]
    history: list[list[Check]]
    report: Callable[[float], None]
    done: int = 0

    def __call__(
        self, problem: Problem, state: S, scale: Tensor, watched: Callable[[S], Tensor]
    ) -> S:
        solver, tol = self.solver, self.settings.tol
        with torch.no_grad():
            tail = tail_of(problem, watched(state))
        scales, active = on_host(scale), np.ones(len(scale), bool)
        intervals = checks(solver.first_check, self.settings.limit - self.done, tol)
        for index, (count, share) in enumerate(intervals):
            state, self.done = self.advance(state, count, active), self.done + count
            with torch.no_grad():
                tail.note(watched(state), share)
            # A GPU takes a few more steps in the time that it would wait for the host.
            is_due = scale.is_cpu or index % 2 or solver.first_check == 1
            if is_due or self.done == self.settings.limit:
                errors = self._errors(problem, state, tail) / scales
                if not np.isfinite(errors[active]).all():
                    raise _diverged(solver)
                for checked, error in compress(
                    zip(self.history, errors.tolist(), strict=True), active
                ):
                    checked.append(Check(self.done, error))
                active = active & (errors > tol)
                if not active.any():
                    break
                solved = abs(math.log(min(errors.max(), 1)) / math.log(min(tol, 0.5)))
                self.report(max(solved, self.done / self.settings.limit))
            adapted = solver.adapt(problem, state, tol * scale)
            is_held = adapted is not state and not active.all()
            is_held = is_held and len(tensors(adapted)) == len(
                tensors(state)
            )  # or it has new marks
            state = hold(adapted, state, active) if is_held else adapted
        return state

    @torch.no_grad()
    def _errors(self, problem: Problem, state: S, tail: Tail) -> np.ndarray:
        errors, residual = tail.estimate(), self.solver.residual(problem, state)
        return errors if residual is None else np.maximum(errors, on_host(residual))


def _diverged(solver: Iteration[S]) -> FloatingPointError:
    return FloatingPointError(
        f"{type(solver).__name__} made NaN or infinity from finite input: its steps are too long "
        "for this problem, or an operator's adjoint or norm is wrong"
    )
