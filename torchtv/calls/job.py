"""One call of a task: its data, its model and its options, ready to be solved at any weight."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import as_finite, real_dtype
from torchtv.calls.options import Options
from torchtv.problem import Problem
from torchtv.solvers import Solution, resolve_solver
from torchtv.solvers.core import driver


@dataclass(frozen=True)
class Job:
    """What a weight rule works with.

    Attributes:
        name: The task's name.
        data: The measurements, `(B, C, ...)`.
        model: `model(data, weight=..., **keywords)` gives the problem.
        estimate_sigma: The noise level of data that is not an image on a grid.
        exact_without_sigma: Whether automatic weights take `sigma=None` to mean no noise.
        locate: Takes a map on the result's grid to the samples, where they lie on no grid.
    """

    name: str
    data: Tensor
    model: Callable[..., Problem]
    options: Options
    estimate_sigma: Callable[[], Tensor] | None = None
    exact_without_sigma: bool = False
    locate: Callable[[Tensor], Tensor] | None = None

    def problem(self, weight: Any, **keywords: Any) -> Problem:
        """The model at this weight, with the call's keywords unless others are given."""
        return self.model(self.data, weight=weight, **self.options.model() | keywords)

    def solve(self, problem: Problem, state: Any = None, **settings: Any) -> Solution:
        """Run the call's solver, with the call's settings unless others are given."""
        solver = resolve_solver(self.options.solver, problem)
        return driver.solve(
            solver, problem, dataclasses.replace(self.options.settings(), **settings), state
        )

    def given(self, name: str) -> Tensor | None:
        """The option `sigma` or `gain` as one constant for each image, if it was given."""
        value = getattr(self.options, name)
        if value is None:
            return None
        tensor = (
            as_finite(value, name).detach().to(self.data.device, real_dtype(self.data)).flatten()
        )
        if len(tensor) not in (1, len(self.data)) or (tensor < 0).any():
            raise ValueError(
                f"{name} must be a number from 0 up, or one for each image, not {value}"
            )
        return tensor.expand(len(self.data))

    @torch.no_grad()
    def sigma(self) -> Tensor:
        """The noise's standard deviation for each image: as given, or else estimated."""
        from torchtv.noise import estimate_sigma

        if (given := self.given("sigma")) is not None:
            return given
        if self.estimate_sigma:
            return self.estimate_sigma()
        missing = self.data.isnan()
        valid = ~missing if missing.any() else None
        return estimate_sigma(self.data.nan_to_num(), self.data.ndim - 2, valid)


@dataclass(frozen=True)
class Outcome:
    """A solution, with what was chosen on the way to it."""

    solution: Solution
    weight: Tensor | None
    sigma: Tensor | None = None
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Further fields of `Info`."""
