"""What a solver is: `init` and `step`, with optional hooks that the driver calls."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Generic, Protocol, Self, TypedDict, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchtv._base.tensors import per_image
from torchtv._base.tree import map_tensors
from torchtv.problem import Problem


class HasUnknown(Protocol):
    """What the states of all solvers share."""

    @property
    def x(self) -> Tensor: ...


S = TypeVar("S", bound=HasUnknown)
T = TypeVar("T")

Stepper = Callable[[T, int, np.ndarray], T]
"""Takes a state, a number of steps and which images are still active; returns the new state."""


class Factors(TypedDict, total=False):
    """The keywords that every solver takes."""

    primal_factor: Tensor | float
    dual_factor: Tensor | float


class Iteration(nn.Module, Generic[S]):
    """The methods of a `Solver` that the driver calls."""

    name: ClassVar[str] = ""

    first_check: ClassVar[int] = 10
    """The number of steps before the first look at the error; 1 suits a costly step."""

    is_direct: ClassVar[bool] = False
    """Whether one step gives the minimiser, and its derivative."""

    has_scale: ClassVar[bool] = False
    """Whether its steps follow `Problem.scale`, so that extreme samples call for `stages`."""

    iterates: ClassVar[tuple[str, ...]] = ()
    """The fields of the state that `resume` carries over to another problem."""

    takes_load: ClassVar[bool] = False
    """Whether it heeds `Problem.load`, as the solve for an implicit gradient needs."""

    _cold_factor: ClassVar[float] = 1.0
    """On the steps allowed to that solve, which has no good start."""

    has_exact_duals: ClassVar[bool] = False
    """Whether an implicit gradient can go on from its state, since its `duals` converge too."""

    def __init__(
        self, *, primal_factor: Tensor | float = 1.0, dual_factor: Tensor | float = 1.0
    ) -> None:
        super().__init__()
        self.primal_factor, self.dual_factor = primal_factor, dual_factor

    def init(self, problem: Problem) -> S:
        raise NotImplementedError

    def step(self, problem: Problem, state: S) -> S:
        raise NotImplementedError

    def objection(self, problem: Problem) -> str | None:
        """Why this solver does not fit the problem, such as "needs a smooth fit"; else None."""
        return None

    def cost(self, problem: Problem) -> float:
        """A priority, lower where this solver is quicker. The solver of least cost is default."""
        return math.inf

    def stationary(self, problem: Problem, state: S) -> tuple[Self, S]:
        """A solver and state whose step is the same map every time."""
        return self, state

    def scaled(self, primal: Tensor | float, dual: Tensor | float) -> Self:
        """A light copy with further factors on its steps, as one layer of an unrolled net has."""
        twin = copy.copy(self)
        vars(twin).update(
            primal_factor=self.primal_factor * primal, dual_factor=self.dual_factor * dual
        )
        return twin

    def fused_step(self, problem: Problem, state: S) -> S:
        """`step`, on fused kernels where the problem allows. It is differentiable too."""
        return self.step(problem, state)

    def stepper(self, problem: Problem) -> Stepper[S]:
        """The quickest way to take steps without gradients. It may overwrite its state."""
        return repeat(lambda state: self.fused_step(problem, state))

    def resume(self, problem: Problem, state: HasUnknown) -> S:
        """A state for `problem` from one left by any solver on a problem of the same shape."""
        return self.init(dataclasses.replace(problem, start=state.x))

    def adapt(self, problem: Problem, state: S, tol: Tensor) -> S:
        """Retune the steps or the smoothing at a check. `tol` is each image's, in its own units."""
        return state

    def watched(self, problem: Problem, state: S) -> Tensor:
        """What the stopping rule follows: the result, or anything with the same RMS distances."""
        return problem.output(state.x)

    def residual(self, problem: Problem, state: S) -> Tensor | None:
        """An RMS error for each image that its movement would not show, such as a bias."""
        return None

    def duals(self, problem: Problem, state: S) -> tuple[Tensor, ...] | None:
        """The dual variable of each penalty, if the solver has them: they give the gap."""
        return None

    def fit_dual(self, problem: Problem, state: S) -> Tensor | None:
        """The dual variable of the fit, if the solver has one."""
        return None


def repeat(step: Callable[[T], T]) -> Stepper[T]:
    """A stepper that calls `step` on the whole batch, then puts the finished images back."""

    def advance(state: T, count: int, active: np.ndarray) -> T:
        before = None if active.all() else state
        for _ in range(count):
            state = step(state)
        return state if before is None else hold(state, before, active)

    return advance


def hold(new: T, old: T, active: np.ndarray) -> T:
    """The `new` state for the active images, and the `old` one for the rest."""

    def choose(moved: Tensor, kept: Tensor) -> Tensor:
        if moved is kept or moved.shape[:1] != active.shape:
            return moved
        return torch.where(
            per_image(torch.as_tensor(active, device=moved.device), moved), moved, kept
        )

    return map_tensors(choose, new, old)
