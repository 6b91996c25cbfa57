"""What a solver is: `init` and `step`, with optional hooks that the driver calls."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchtv._tensors import per_image
from torchtv._tree import map_tensors
from torchtv.problem import Problem
from torchtv.solvers.core import driver
from torchtv.solvers.core.solution import Solution

Stepper = Callable[[Any, int, np.ndarray], Any]
"""Takes a state, a number of steps and which images are still active; returns the new state."""


class Solver(nn.Module):
    """One iteration, which the driver runs to convergence or for a fixed number of steps.

    A state is a frozen dataclass with an attribute `x`, the current unknown. Every tensor of it
    that a step changes has the batch as its first axis. `step` changes nothing in place and reads
    no value, so it runs under autograd and on any device.

    Args:
        primal_factor, dual_factor: Positive factors on the solver's own step sizes: numbers,
            tensors or parameters. The iteration converges while neither exceeds one.
    """

    name: ClassVar[str] = ""

    first_check: ClassVar[int] = 10
    """The number of steps before the first look at the error; 1 suits a costly step."""

    def __init__(
        self, *, primal_factor: Tensor | float = 1.0, dual_factor: Tensor | float = 1.0
    ) -> None:
        super().__init__()
        self.primal_factor, self.dual_factor = primal_factor, dual_factor

    def init(self, problem: Problem) -> Any:
        raise NotImplementedError

    def step(self, problem: Problem, state: Any) -> Any:
        raise NotImplementedError

    def objection(self, problem: Problem) -> str | None:
        """Why this solver does not fit the problem, such as "needs a smooth fit"; else None."""
        return None

    def forward(
        self,
        problem: Problem,
        *,
        tol: float = 1e-3,
        max_iter: int | None = None,
        gradient: str | None = None,
        state: Any = None,
        progress: bool = False,
        callback: Callable[[Any], Any] | None = None,
    ) -> Solution:
        """Solve `problem`, from its start or from the `state` of an earlier solution.

        The keywords are those of the tasks.
        """
        settings = driver.Settings(tol, max_iter, gradient, progress, callback)
        return driver.solve(self, problem, settings, state)

    def scaled(self, primal: Tensor | float, dual: Tensor | float) -> Self:
        """A light copy with further factors on its steps, as one layer of an unrolled net has."""
        twin = copy.copy(self)
        vars(twin).update(
            primal_factor=self.primal_factor * primal, dual_factor=self.dual_factor * dual
        )
        return twin

    def fused_step(self, problem: Problem, state: Any) -> Any:
        """`step`, on fused kernels where the problem allows. It is differentiable too."""
        return self.step(problem, state)

    def stepper(self, problem: Problem) -> Stepper:
        """The quickest way to take steps without gradients. It may overwrite its state."""
        return repeat(lambda state: self.fused_step(problem, state))

    def resume(self, problem: Problem, state: Any) -> Any:
        """A state for `problem` from one left by any solver on a problem of the same shape."""
        return self.init(dataclasses.replace(problem, start=state.x))

    def adapt(self, problem: Problem, state: Any, tol: Tensor) -> Any:
        """Retune the steps or the smoothing at a check. `tol` is each image's, in its own units."""
        return state

    def watched(self, problem: Problem, state: Any) -> Tensor:
        """What the stopping rule follows: the result, or anything with the same RMS distances."""
        return problem.output(state.x)

    def residual(self, problem: Problem, state: Any) -> Tensor | None:
        """An RMS error for each image that its movement would not show, such as a bias."""
        return None

    def duals(self, problem: Problem, state: Any) -> tuple[Tensor, ...] | None:
        """The dual variable of each penalty, if the solver has them: they give the gap."""
        return None


def repeat(step: Callable[[Any], Any]) -> Stepper:
    """A stepper that calls `step` on the whole batch, then puts the finished images back."""

    def advance(state: Any, count: int, active: np.ndarray) -> Any:
        before = None if active.all() else state
        for _ in range(count):
            state = step(state)
        return state if before is None else hold(state, before, active)

    return advance


def hold(new: Any, old: Any, active: np.ndarray) -> Any:
    """The `new` state for the active images, and the `old` one for the rest."""

    def choose(moved: Tensor, kept: Tensor) -> Tensor:
        if moved is kept or moved.shape[:1] != active.shape:
            return moved
        return torch.where(
            per_image(torch.as_tensor(active, device=moved.device), moved), moved, kept
        )

    return map_tensors(choose, new, old)
