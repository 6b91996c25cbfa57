"""ADMM with no gradient for deblurring images: transforms, and fused kernels between them."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv.functionals import SquaredDistance
from torchtv.kernels import deconvolution, halves
from torchtv.kernels.runtime import array, over_range
from torchtv.operators import Blur
from torchtv.operators.grid import window
from torchtv.problem import Problem
from torchtv.solvers import fused_layout as layout
from torchtv.solvers.base import Stepper, hold
from torchtv.solvers.fused_layout import rows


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
    corner, size = (
        tuple(0 if blur.periodic else first for first, _ in blur.margins),
        fit.target.shape[2:],
    )
    data = rows(fit.target), layout.broadcast_rows(fit.confidence, fit.target), corner
    weight, constants = layout.broadcast_rows(norm.weight, x), []

    def advance(state: Any, count: int, active: np.ndarray) -> Any:
        grid, dual, spectrum = state.grid, _own(state.duals[0]), _own(state.spectrum)
        if normal_equations:
            ahead, forces = _own(state.extrapolated[None]), x.new_zeros(1, *x.shape[:2], *grid)
        else:
            transfer = blur.transfer(x, grid)
            ahead = torch.stack([state.extrapolated, transfer * state.extrapolated])
            forces = x.new_zeros(2, *x.shape[:2], *grid)
            window(forces[1], corner, size).copy_(state.duals[1])
        if not constants:
            filters = normal_equations or (transfer, spectrum[:, :, :1])
            constants.extend(_pairs(part) for part in (*filters, factors[0] * state.inverse_metric))
        sigmas = [factors[1] * sigma for sigma in state.sigmas]
        penalty = (
            weight,
            norm.kind,
            layout.dual_numbers(norm, x, sigmas[0], relaxation),
            norm.geometry,
        )
        numbers, overshoot = (
            layout.table(x, sigmas[-1], relaxation),
            layout.numpy_dtype(x)(relaxation - 1),
        )
        p, force, spectra = rows(dual, 3), forces.numpy(), (_pairs(spectrum), _pairs(ahead))
        work = 2 * x.numel()
        for _ in range(count):
            images = [array(torch.fft.irfft2(part, grid)) for part in ahead]
            over_range(halves.ascend, len(x) * x.shape[2], work, p, images[0], penalty)
            over_range(halves.pull, len(x) * x.shape[2], work, force[0], p, norm.geometry)
            if not normal_equations:
                over_range(
                    deconvolution.ascend_fit,
                    len(x) * size[0],
                    work,
                    force[1],
                    images[1],
                    data,
                    numbers,
                )
            transformed = tuple(_pairs(torch.fft.rfft2(part)) for part in forces)
            inputs = spectra, transformed, tuple(constants), overshoot
            over_range(deconvolution.descend, len(x) * grid[0], work, *inputs)
        duals = (dual,) if normal_equations else (dual, window(forces[1], corner, size))
        new = dataclasses.replace(state, spectrum=spectrum, extrapolated=ahead[0], duals=duals)
        return new if active.all() else hold(new, state, active)

    return advance


def _own(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _pairs(spectrum: Tensor) -> np.ndarray:
    """At least four axes, with real and imaginary parts in turn; a real factor stands twice."""
    spectrum = spectrum.detach().reshape(*[1] * (4 - spectrum.ndim), *spectrum.shape)
    if not spectrum.is_complex():
        spectrum = torch.complex(spectrum, spectrum)
    return torch.view_as_real(spectrum.contiguous()).flatten(-2).numpy()
