"""Steppers that overwrite a private copy of the state, on the CPU or on a GPU."""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tree import map_tensors
from torchtv.kernels.runtime import own_copy
from torchtv.operators.base import Convolution
from torchtv.operators.grid import embed, grid_fft, grid_ifft, window
from torchtv.problem import Problem
from torchtv.solvers.core.iteration import Stepper, hold
from torchtv.solvers.parts import border
from torchtv.solvers.parts.circular import circular_fit
from torchtv.solvers.x_steps.fourier import State, data_spectrum

S = TypeVar("S")


class Workspace(Generic[S]):
    """A private copy of a state, which `step` overwrites."""

    state: S

    def step(self) -> None:
        raise NotImplementedError


def in_place(start: Callable[[S], Workspace[S]]) -> Stepper[S]:
    """A stepper that keeps its workspace for as long as it is handed that workspace's state."""
    workspace: Workspace[S] | None = None

    def advance(state: S, count: int, active: np.ndarray) -> S:
        nonlocal workspace
        if workspace is None or state is not workspace.state:
            workspace = start(state)
        before = None if active.all() else map_tensors(Tensor.clone, state)
        for _ in range(count):
            workspace.step()
        return workspace.state if before is None else hold(workspace.state, before, active)

    return advance


class Deconvolution(Workspace[State]):
    """ADMM for deblurring: the FFTs. A subclass launches the kernels between them.

    The fit is circular, or else `is_split`: it then has a dual, kept as a window on `fit_dual`.
    `data` is the spectrum of the circular fit's data, or of that dual.
    """

    def __init__(
        self, state: State, problem: Problem, blur: Convolution, relaxation: float
    ) -> None:
        x, moving = problem.start, ("spectrum", "extrapolated", "duals", "unseen")
        own = {name: map_tensors(own_copy, getattr(state, name)) for name in moving}
        state = dataclasses.replace(state, **own)
        self.force = x.new_zeros(*x.shape[:2], *state.grid)
        load, origin = problem.load, [0] * len(state.grid)
        self.load = None if load is None else embed(load, origin, state.grid)
        self.transfer, self.is_split = blur.transfer(x, state.grid), circular_fit(problem) is None
        if self.is_split:
            self.fit_dual = torch.zeros_like(self.force)
            self.blurred = self.transfer * state.extrapolated
            dual = window(self.fit_dual, blur.corner, problem.target.shape[2:])
            first, second, *others = state.duals
            state = dataclasses.replace(state, duals=(first, dual.copy_(second), *others))
        else:
            self.data = own_copy(data_spectrum(problem, blur, state))
        self.state, self.relaxation = state, float(relaxation)

    def step(self) -> None:
        state, grid = self.state, self.state.grid
        self.ascend(grid_ifft(state.extrapolated, grid, self.force).contiguous())
        force = self.force if self.load is None else self.force - self.load
        force = grid_fft(force, grid).contiguous()
        if self.is_split:
            self.ascend_fit(grid_ifft(self.blurred, grid, self.force).contiguous())
            self.data, self.blurred = grid_fft(self.fit_dual, grid).contiguous(), force
        self.descend(force)
        if state.unseen is not None:
            change = border.move(state.strips, force).contiguous()
            self.follow(change)
            state.unseen.add_(change, alpha=self.relaxation)

    def ascend(self, image: Tensor) -> None:
        """The penalty's dual step at this image, with ∇ᵀ of the new dual left in `force`."""
        raise NotImplementedError

    def ascend_fit(self, blurred: Tensor) -> None:
        """The dual step of a split fit."""
        raise NotImplementedError

    def descend(self, force: Tensor) -> None:
        """The x-update. `force` becomes the misfit, or for a split fit the blurred x̄."""
        raise NotImplementedError

    def follow(self, change: Tensor) -> None:
        """Amend that update for a `change` in the data outside the frame."""
        raise NotImplementedError
