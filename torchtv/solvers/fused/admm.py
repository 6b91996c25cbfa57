"""ADMM with no gradient for deblurring images: transforms, and fused kernels between them."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchtv.functionals import SquaredDistance
from torchtv.kernels import deconvolution, halves
from torchtv.kernels.gpu.runtime import is_live
from torchtv.kernels.runtime import array, over_range
from torchtv.operators.base import Convolution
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
    """A stepper for one penalty and a squared distance to `blur` of x; else None."""
    x, fit = problem.start, problem.fit.functional
    if len(problem.penalties) != 1 or problem.smooth or problem.bounds or x.ndim != 4:
        return None
    norm = layout.as_norm(problem.penalties[0], x)
    if norm is None or type(fit) is not SquaredDistance or fit.has_exact:
        return None
    if is_live(x):
        return steppers.deconvolver(problem, plain, blur, norm, relaxation)
    return in_place(lambda state: _OnCpu(state, problem, blur, norm, relaxation))


class _OnCpu(Deconvolution):
    def __init__(
        self, state: State, problem: Problem, blur: Convolution, norm: Norm, relaxation: float
    ) -> None:
        super().__init__(state, problem, blur, relaxation)
        state, fit = self.state, problem.distance
        self.penalty = norm.arguments(problem.start, state.sigmas[0], relaxation)
        self.dual = rows(state.duals[0], 3)
        self.iterates = array(state.spectrum), array(state.extrapolated)
        self.filters = _four_axes(self.transfer), _four_axes(state.inverse_metric)
        if self.is_split:
            confidence = layout.broadcast_rows(fit.confidence, fit.target)
            self.fit = rows(fit.target), confidence, tuple(blur.corner)
            self.numbers = layout.table(fit.target, state.sigmas[1], relaxation)

    def ascend(self, image: Tensor) -> None:
        dual = self.dual
        lines = len(dual) * dual.shape[3]
        over_range(halves.ascend, lines, dual.size, dual, array(image), self.penalty)
        over_range(halves.pull, lines, dual.size, self.force.numpy(), dual, self.penalty[3])

    def ascend_fit(self, blurred: Tensor) -> None:
        inputs = self.fit_dual.numpy(), array(blurred), self.fit, self.numbers
        lines = len(self.dual) * self.fit[0].shape[2]
        over_range(deconvolution.ascend_fit, lines, self.dual.size, *inputs)

    def descend(self, force: Tensor) -> None:
        self._on_spectra(deconvolution.descend, force, self.relaxation - 1, self.is_split or None)

    def follow(self, change: Tensor) -> None:
        self._on_spectra(deconvolution.follow, change, self.relaxation)

    def _on_spectra(
        self, kernel: Callable[..., None], spectrum: Tensor, number: float, *flags: bool | None
    ) -> None:
        inputs = array(spectrum), array(self.data), self.dual.dtype.type(number), *flags
        lines = spectrum.numel() // spectrum.shape[-1]
        over_range(kernel, lines, self.dual.size, self.iterates, self.filters, *inputs)


def _four_axes(spectrum: Tensor) -> np.ndarray:
    return array(spectrum).reshape(*[1] * (4 - spectrum.ndim), *spectrum.shape)
