"""ADMM with no gradient for deblurring images: transforms, and fused kernels between them."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._tree import map_tensors
from torchtv.functionals import SquaredDistance
from torchtv.kernels import deconvolution, halves
from torchtv.kernels.runtime import array, over_range, own_copy
from torchtv.operators import Blur
from torchtv.operators.grid import window
from torchtv.problem import Problem
from torchtv.solvers import fused_layout as layout
from torchtv.solvers.base import Stepper, hold
from torchtv.solvers.fused_layout import Norm, rows


def deconvolver(
    problem: Problem,
    blur: Blur,
    normal_equations: tuple[Tensor, Tensor] | None,
    relaxation: float,
    factors: tuple[float, float],
) -> Stepper | None:
    """A stepper for one penalty and a squared distance to `blur` of x; else None."""
    x, fit = problem.start, problem.fit.functional
    if len(problem.penalties) != 1 or problem.smooth or problem.bounds or x.ndim != 4:
        return None
    norm = layout.as_norm(problem.penalties[0], x)
    if norm is None or type(fit) is not SquaredDistance or fit.has_exact:
        return None
    workspace: _Workspace | None = None

    def advance(state: Any, count: int, active: np.ndarray) -> Any:
        nonlocal workspace
        if workspace is None or state is not workspace.state:
            workspace = _Workspace(state, x, fit, blur, norm, normal_equations, relaxation, factors)
        before = None if active.all() else map_tensors(Tensor.clone, state)
        for _ in range(count):
            workspace.step()
        return workspace.state if before is None else hold(workspace.state, before, active)

    return advance


class _Workspace:
    """A private copy of a state, which `step` overwrites, and the arrays that kernels see."""

    def __init__(
        self,
        state: Any,
        x: Tensor,
        fit: SquaredDistance,
        blur: Blur,
        norm: Norm,
        normal_equations: tuple[Tensor, Tensor] | None,
        relaxation: float,
        factors: tuple[float, float],
    ) -> None:
        spectrum, extrapolated, dual = map(
            own_copy, (state.spectrum, state.extrapolated, state.duals[0])
        )
        # Each list has the penalty's part, then the fit's if that is a dual term.
        self.ahead, duals = [extrapolated], [dual]
        self.forces = [x.new_zeros(*x.shape[:2], *state.grid) for _ in state.duals]
        corner = tuple(0 if blur.periodic else before for before, _ in blur.margins)
        filters = normal_equations or (blur.transfer(x, state.grid),) * 2
        if not normal_equations:
            self.ahead.append(own_copy(filters[0] * extrapolated))
            duals.append(window(self.forces[1], corner, fit.target.shape[2:]).copy_(state.duals[1]))
        self.state = dataclasses.replace(
            state, spectrum=spectrum, extrapolated=extrapolated, duals=tuple(duals)
        )

        sigmas = [factors[1] * sigma for sigma in state.sigmas]
        numbers = layout.dual_numbers(norm, x, sigmas[0], relaxation)
        self.penalty = layout.broadcast_rows(norm.weight, x), norm.kind, numbers, norm.geometry
        self.data = rows(fit.target), layout.broadcast_rows(fit.confidence, fit.target), corner
        self.fit_numbers = layout.table(x, sigmas[-1], relaxation)
        self.dual, self.spectra = rows(dual, 3), (_pairs(spectrum), tuple(map(_pairs, self.ahead)))
        self.constants = tuple(map(_pairs, (*filters, factors[0] * state.inverse_metric)))
        self.overshoot = layout.numpy_dtype(x)(relaxation - 1)

    def step(self) -> None:
        grid, batch, work = self.state.grid, len(self.dual), self.dual.size
        images = [array(torch.fft.irfft2(part, grid)) for part in self.ahead]
        forces, lines = [part.numpy() for part in self.forces], batch * self.dual.shape[3]
        over_range(halves.ascend, lines, work, self.dual, images[0], self.penalty)
        over_range(halves.pull, lines, work, forces[0], self.dual, self.penalty[3])
        if len(forces) == 2:
            inputs = forces[1], images[1], self.data, self.fit_numbers
            over_range(deconvolution.ascend_fit, batch * self.data[0].shape[2], work, *inputs)
        transformed = tuple(_pairs(torch.fft.rfft2(part)) for part in self.forces)
        rest = self.spectra, transformed, self.constants, self.overshoot
        over_range(deconvolution.descend, batch * grid[0], work, *rest)


def _pairs(spectrum: Tensor) -> np.ndarray:
    """Four axes, with real and imaginary parts in turn; a real factor stands twice."""
    spectrum = spectrum.detach().reshape(*[1] * (4 - spectrum.ndim), *spectrum.shape)
    if not spectrum.is_complex():
        spectrum = torch.complex(spectrum, spectrum)
    return torch.view_as_real(spectrum.contiguous()).flatten(-2).numpy()
