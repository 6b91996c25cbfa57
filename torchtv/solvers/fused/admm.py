"""ADMM with no gradient for deblurring: transforms, and fused kernels between them."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchtv.functionals import Box, SquaredDistance
from torchtv.kernels import deconvolution, halves
from torchtv.kernels.gpu.runtime import is_live
from torchtv.kernels.runtime import array, over_range
from torchtv.operators.base import Convolution
from torchtv.operators.grid import window
from torchtv.problem import Problem
from torchtv.solvers.core.iteration import Stepper
from torchtv.solvers.fused import layout as layout
from torchtv.solvers.fused.gpu import steppers
from torchtv.solvers.fused.layout import Norm, rows
from torchtv.solvers.fused.workspace import Deconvolution, in_place
from torchtv.solvers.x_steps.fourier import State


def deconvolver(
    problem: Problem, plain: Callable[[State], State], blur: Convolution, relaxation: float
) -> Stepper[State] | None:
    """A stepper for one penalty, a distance to `blur` of x, and numeric bounds; else None."""
    x, fit, box = problem.start, problem.fit.functional, problem.bounds or Box()
    if len(problem.penalties) != 1 or problem.smooth or type(fit) not in layout.FITS:
        return None
    norm = layout.as_norm(problem.penalties[0], x)
    if norm is None or problem.distance.has_exact:
        return None
    if is_live(x):
        if type(fit) is not SquaredDistance or problem.bounds or x.ndim != 4:
            return None
        return steppers.deconvolver(problem, plain, blur, norm, relaxation)
    if isinstance(box.lower, Tensor) or isinstance(box.upper, Tensor):
        return None
    return in_place(lambda state: _OnCpu(state, problem, blur, norm, relaxation))


class _OnCpu(Deconvolution):
    def __init__(
        self, state: State, problem: Problem, blur: Convolution, norm: Norm, relaxation: float
    ) -> None:
        super().__init__(state, problem, blur, relaxation)
        state, x, fit, box = self.state, problem.start, problem.distance, problem.bounds
        self.penalty = norm.arguments(x, state.sigmas[0], relaxation)
        self.dual = rows(state.duals[0], 3)
        self.iterates = rows(state.spectrum), rows(state.extrapolated)
        filters = self.transfer, state.inverse_metric
        self.filters = tuple(rows(part[(None,) * (x.ndim - part.ndim)]) for part in filters)
        # The kernels count a volume's rows through its slices, so they cannot skip its padding.
        self.is_padded = x.ndim > 4 and state.size[1:-1] != state.grid[1:-1]
        self.own_force = x.new_empty(x.shape) if self.is_padded else self.force
        self.box = box and layout.table(x, state.sigmas[-1], relaxation, box.lower, box.upper)
        if self.is_split:
            confidence = layout.broadcast_rows(fit.confidence, fit.target)
            places = _rows_of(blur.corner, fit.target.shape[2:], state.grid)
            self.fit = rows(fit.target), confidence, places, blur.corner[-1], layout.FITS[type(fit)]
            self.numbers = layout.table(fit.target, state.sigmas[1], relaxation)

    def ascend(self, image: Tensor) -> None:
        dual, inside = self.dual, ([0] * len(self.state.size), self.state.size)
        x, force = rows(window(image, *inside) if self.is_padded else image), rows(self.own_force)
        lines = len(dual) * dual.shape[3], dual.size
        over_range(halves.ascend, *lines, dual, x, self.penalty)
        over_range(halves.pull, *lines, force, dual, self.penalty[3])
        if self.box is not None:
            inputs = rows(self.state.duals[-1]), force, x, self.box
            over_range(deconvolution.ascend_bounds, *lines, *inputs)
        if self.is_padded:
            window(self.force, *inside).copy_(self.own_force)

    def ascend_fit(self, blurred: Tensor) -> None:
        inputs = rows(self.fit_dual), rows(blurred), self.fit, self.numbers
        lines = len(self.dual) * self.fit[0].shape[2]
        over_range(deconvolution.ascend_fit, lines, self.dual.size, *inputs)

    def descend(self, force: Tensor) -> None:
        self._on_spectra(deconvolution.descend, force, self.relaxation - 1, self.is_split or None)

    def follow(self, change: Tensor) -> None:
        self._on_spectra(deconvolution.follow, change, self.relaxation)

    def _on_spectra(
        self, kernel: Callable[..., None], spectrum: Tensor, number: float, *flags: bool | None
    ) -> None:
        inputs = rows(spectrum), rows(self.data), self.dual.dtype.type(number), *flags
        lines = spectrum.numel() // spectrum.shape[-1]
        over_range(kernel, lines, self.dual.size, self.iterates, self.filters, *inputs)


def _rows_of(corner: Sequence[int], size: Sequence[int], grid: Sequence[int]) -> np.ndarray:
    """Which of the grid's rows a window holds."""
    numbers = torch.arange(math.prod(grid[:-1])).reshape(*grid[:-1], 1)
    return array(window(numbers, [*corner[:-1], 0], [*size[:-1], 1])).ravel()
