"""Whole steps with no gradient: two launches for Chambolle-Pock, and ADMM around its FFTs."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchtv.kernels import primal_rows
from torchtv.kernels.gpu import runtime
from torchtv.kernels.runtime import own_copy
from torchtv.operators.base import Convolution
from torchtv.problem import Problem
from torchtv.solvers.core import steps
from torchtv.solvers.core.iteration import Stepper, repeat
from torchtv.solvers.fused import layout
from torchtv.solvers.fused.gpu.launch import (
    BLOCK,
    Penalty,
    as_map,
    covers,
    dense,
    each_image,
    launch,
)
from torchtv.solvers.fused.layout import Fit, Norm
from torchtv.solvers.fused.workspace import Deconvolution, Workspace, in_place
from torchtv.solvers.parts.circular import circular_fit
from torchtv.solvers.x_steps import fourier

S = TypeVar("S")

_TRIED_STEPS = 3


def sweeper(
    problem: Problem,
    plain: Callable[[steps.State], steps.State],
    convexity: float,
    theta: float,
    relaxation: float,
    factors: tuple[float, float],
) -> Stepper[steps.State] | None:
    """For one norm and a squared distance within bounds; else None."""
    x = problem.start
    if len(problem.penalties) != 1 or problem.smooth:
        return None
    norm, fit = layout.as_norm(problem.penalties[0], x), layout.as_fit(problem)
    if norm is None or fit is None or fit.kind > primal_rows.SQUARED or not covers(norm, x):
        return None
    # Triton would compile anew for an integer among these.
    convexity, theta = float(convexity), float(theta)
    factors = float(factors[0]), float(factors[1])
    rule = (convexity, 0.0, theta) if relaxation == 1 else (convexity, 1.0, 0.0)
    penalty = Penalty(norm, x, relaxation)
    key = ("sweep", *penalty.key, _shape(fit.confidence))
    return _verified(lambda state: _Sweep(state, penalty, fit, rule, factors), plain, lambda _: key)


def deconvolver(
    problem: Problem,
    plain: Callable[[fourier.State], fourier.State],
    blur: Convolution,
    norm: Norm,
    relaxation: float,
) -> Stepper[fourier.State] | None:
    if not covers(norm, problem.start):
        return None
    penalty, is_split = Penalty(norm, problem.start, relaxation), circular_fit(problem) is None

    def key(state: fourier.State) -> Hashable:
        filters = blur.transfer(problem.start, state.grid), state.inverse_metric
        fit = problem.distance.target, problem.distance.confidence
        shapes = map(_shape, (*filters, *fit, state.unseen))
        return "admm", is_split, state.grid, *blur.corner, *shapes, *penalty.key

    return _verified(lambda state: _OnGpu(state, problem, blur, penalty), plain, key)


def _shape(values: Tensor | None) -> torch.Size | None:
    return None if values is None else values.shape


def _verified(
    start: Callable[[S], Workspace[S]], plain: Callable[[S], S], key: Callable[[S], Hashable]
) -> Stepper[S]:
    """The kernels' stepper, once a few steps of this variant have agreed with the plain ones."""
    fused, plainly = in_place(start), repeat(plain)

    def advance(state: S, count: int, active: np.ndarray) -> S:
        if not (runtime.failure() or runtime.has_passed(key(state))):
            trial = state, _TRIED_STEPS, np.ones_like(active)
            runtime.verified(key(state), lambda: in_place(start)(*trial), lambda: plainly(*trial))
        return (plainly if runtime.failure() else fused)(state, count, active)

    return advance


class _Sweep(Workspace[steps.State]):
    def __init__(
        self,
        state: steps.State,
        penalty: Penalty,
        fit: Fit,
        rule: tuple[float, float, float],
        factors: tuple[float, float],
    ) -> None:
        x, ahead, dual = map(own_copy, (state.x, state.extrapolated, *state.duals))
        self.penalty, self.factors, self.iterates = penalty, factors, (x, ahead, dual)
        # Each step reads one table of (τ, σ) and writes the other.
        first = torch.stack([each_image(state.tau, x), each_image(state.sigmas[0], x)])
        self.tables = [first, first.clone()]
        self.states = [steps.State(x, ahead, (dual,), t[0], (t[1],)) for t in self.tables]
        self.state = self.states[0]
        confidence, strides = as_map(fit.confidence, x)
        self.data = dense(fit.target), confidence
        geometry = len(x), self.penalty.tiling.sides, self.penalty.steps, strides
        bounds = tuple(map(float, fit.bounds))
        self.numbers = *geometry, factors[0], penalty.relaxation - 1, bounds, rule

    def step(self) -> None:
        _, ahead, dual = self.iterates
        self.penalty.ascend(dual, dual, ahead, self.state.sigmas[0], self.factors[1])
        inputs = *self.iterates, *self.data, *self.tables, *self.numbers
        self.penalty.tiling.run("pull_and_descend", *inputs)
        self.tables.reverse()
        self.states.reverse()
        self.state = self.states[0]


class _OnGpu(Deconvolution):
    def __init__(
        self, state: fourier.State, problem: Problem, blur: Convolution, penalty: Penalty
    ) -> None:
        super().__init__(state, problem, blur, penalty.relaxation)
        x, fit, (images, channels) = problem.start, problem.distance, problem.start.shape[:2]
        self.penalty, self.sigma = penalty, each_image(state.sigmas[0], x)
        filters = [f[(None,) * (4 - f.ndim)] for f in (self.transfer, state.inverse_metric)]
        filters = [dense(f.expand(-1, -1, *state.spectrum.shape[2:])) for f in filters]
        strides = [tuple(f.stride(a) * (f.shape[a] > 1) for a in (0, 1)) for f in filters]
        count = state.spectrum[0, 0].numel()
        self.filters = torch.view_as_real(filters[0]), filters[1], count, channels, *strides
        self.programs = images * channels * -(-count // BLOCK)
        if self.is_split:
            size = tuple(fit.target.shape[2:])
            confidence, along = as_map(fit.confidence, fit.target)
            data = dense(fit.target), confidence, each_image(state.sigmas[1], x)
            self.fit = *data, size, channels, state.grid, tuple(blur.corner), along, self.relaxation
            self.fit_programs = images * channels * -(-size[0] * size[1] // BLOCK)

    def ascend(self, image: Tensor) -> None:
        dual = self.state.duals[0]
        self.penalty.ascend(dual, dual, image, self.sigma)
        self.penalty.pull(self.force, dual)

    def ascend_fit(self, blurred: Tensor) -> None:
        inputs = self.fit_dual, blurred, *self.fit
        launch("spectra.ascend_fit", self.fit_programs, *inputs, BLOCK=BLOCK)

    def descend(self, force: Tensor) -> None:
        self._on_spectra("descend", force, self.relaxation - 1, SPLIT=self.is_split)

    def follow(self, change: Tensor) -> None:
        self._on_spectra("follow", change, self.relaxation)

    def _on_spectra(self, name: str, third: Tensor, number: float, **constants: bool) -> None:
        spectra = self.state.spectrum, self.state.extrapolated, third, self.data
        inputs = *map(torch.view_as_real, spectra), *self.filters, number
        launch(f"spectra.{name}", self.programs, *inputs, BLOCK=BLOCK, **constants)
