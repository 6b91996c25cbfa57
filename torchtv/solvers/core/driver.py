"""The one loop that runs every solver."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import torch
from torch import Tensor

from torchtv._tensors import all_finite, in_transform, one_of, readable
from torchtv._tree import map_tensors, tensors
from torchtv._warnings import ConvergenceWarning, warn
from torchtv.problem import Problem
from torchtv.solvers import registry
from torchtv.solvers.core import base
from torchtv.solvers.core.progress import progress_bar
from torchtv.solvers.core.solution import Check, Solution
from torchtv.solvers.core.stopping import checks, tail_of
from torchtv.solvers.gradients import checkpoint, implicit
from torchtv.typing import GradientMode

if TYPE_CHECKING:
    from torchtv.solvers.core.base import Solver, Stepper

DEFAULT_MAX_ITER = 20_000
GRADIENTS = get_args(GradientMode)


@dataclass(frozen=True)
class Settings:
    """How to run a solve; `tasks.options.Options` describes the fields."""

    tol: float = 1e-3
    max_iter: int | None = None
    gradient: str | None = None
    progress: bool = False
    callback: Callable[[Any], Any] | None = None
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


def solve(solver: "Solver", problem: Problem, settings: Settings, state: Any = None) -> Solution:
    """Run `solver`, and connect the result to the problem's tensors as `settings.mode` says."""
    registry.check_fit(solver, problem)
    learned = torch.is_grad_enabled() and any(
        t.requires_grad for t in tensors((problem, solver, state))
    )
    if learned and settings.mode != "unrolled" and in_transform():
        raise ValueError('inside a torch.func transform, a solve needs gradient="unrolled"')
    recorded = learned and settings.mode != "implicit"
    with torch.set_grad_enabled(recorded):
        if state is None:
            state = solver.init(problem)
        elif settings.tol > 0:
            state = solver.resume(problem, state)
        advance = _stepper(solver, problem, settings, recorded)
        run = _run_fixed if settings.tol == 0 else _run_to_tol
        state, history = run(solver, problem, settings, advance, _owned(state, recorded))
        x = state.x
    counts = [image[-1].iteration if image else settings.limit for image in history]
    if learned and not recorded:
        x = implicit.attach(solver, problem, state, settings.tol, max(counts))
    x = problem.within_bounds(x)
    result = problem.output(x)
    converged = [bool(image) and image[-1].error <= settings.tol for image in history]
    if settings.warn and settings.tol > 0 and not all(converged):
        worst = max((image[-1].error for image in history if image), default=math.inf)
        warn(
            f"stopped at max_iter={settings.limit} with an estimated error of {worst:.2g}, above "
            f"tol={settings.tol:g}; raise max_iter or tol",
            ConvergenceWarning,
        )
    return Solution(
        result,
        state,
        torch.tensor(converged, dtype=torch.bool, device=x.device),
        torch.tensor(counts, dtype=torch.int64, device=x.device),
        history,
        problem,
        solver.duals(problem, state),
        x,
    )


def _stepper(solver: "Solver", problem: Problem, settings: Settings, recorded: bool) -> "Stepper":
    def step(state: Any) -> Any:
        state = solver.fused_step(problem, state)
        if settings.callback:
            settings.callback(state)
        return state

    if recorded and settings.mode == "checkpoint":
        return checkpoint.checkpointed(lambda s: solver.fused_step(problem, s), settings.callback)
    return base.repeat(step) if recorded or settings.callback else solver.stepper(problem)


def _owned(state: Any, recorded: bool) -> Any:
    """The state, cut from any graph unless steps are recorded."""
    return state if recorded else map_tensors(Tensor.detach, state)


def _run_fixed(
    solver: "Solver", problem: Problem, settings: Settings, advance: "Stepper", state: Any
) -> tuple[Any, list[list[Check]]]:
    everyone = np.ones(len(problem.start), bool)
    chunk = max(1, settings.limit // 50 if settings.progress else settings.limit)
    with progress_bar(settings.progress) as report:
        for done in range(0, settings.limit, chunk):
            state = advance(state, min(chunk, settings.limit - done), everyone)
            report(min(1, (done + chunk) / settings.limit))
    if readable(state.x) and not all_finite(state.x):
        raise _diverged(solver)
    return state, [[] for _ in everyone]


def _run_to_tol(
    solver: "Solver", problem: Problem, settings: Settings, advance: "Stepper", state: Any
) -> tuple[Any, list[list[Check]]]:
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
            state = (
                adapted if active.all() or adapted is state else base.hold(adapted, state, active)
            )
    return state, history


def _diverged(solver: "Solver") -> FloatingPointError:
    return FloatingPointError(
        f"{type(solver).__name__} made NaN or infinity from finite input: its steps are too long "
        "for this problem, or an operator's adjoint or norm is wrong"
    )
