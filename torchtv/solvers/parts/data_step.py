"""The prox of a problem's quadratic fit, which is all that a learned prior knows of the task."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtv.operators import Blur
from torchtv.operators.grid import fast_size, grid_fft, grid_ifft, window
from torchtv.operators.samplers.sampling import Sampler
from torchtv.problem import Problem
from torchtv.solvers.core.quadratic import hessian
from torchtv.solvers.parts.linear_solve import conjugate_gradients

DataStep = Callable[[Tensor, Tensor], Tensor]
"""Maps an estimate z and a stiffness ρ per image to the minimiser of ‖A x − y‖² + ρ ‖x − z‖²."""

_EXACT = 1e-8  # the stiffness that stands for zero
_LEAST_STIFFNESS = 5e-5  # below this, an inverse problem amplifies the model's own errors
_ITERATIONS = 4
_NARROW, _BLUR_ITERATIONS = 25, (2, 8)  # the FFT is exact but for a border as wide as the psf


def data_step(problem: Problem, *, thorough: bool = False) -> DataStep:
    """In closed form where the fit has one; else a few conjugate gradients, helped by an FFT.

    The step takes whole images, or their channels as a longer batch of grey ones. A `thorough` one
    takes more conjugate gradients under a wide psf.
    """
    fit, like = problem.fit, problem.start

    def spread_out(stiffness: Tensor) -> Tensor:
        return stiffness.reshape(len(like), -1, 1, 1)

    def prox(z: Tensor, stiffness: Tensor) -> Tensor:
        length = 1 / spread_out(stiffness).clamp_min(_EXACT)
        return fit.prox(z.reshape(like.shape), length).reshape(z.shape)

    if fit.has_prox(like):
        return prox
    size = tuple(like.shape[2:])
    grid = size if fit.operator.periodic else tuple(map(fast_size, size))
    # Sampling alone favours no frequency, and its bound is costly to find.
    spectrum = None if isinstance(fit.operator, Sampler) else fit.operator.spectrum(like, grid)
    count = _ITERATIONS
    if isinstance(fit.operator, Blur):
        count = _BLUR_ITERATIONS[thorough and max(fit.operator.psf.shape[-2:]) > _NARROW]

    def step(z: Tensor, stiffness: Tensor) -> Tensor:
        stiffness = stiffness + _LEAST_STIFFNESS
        inverse = None if spectrum is None else 1 / (spectrum + spread_out(stiffness))

        def matrix(x: Tensor) -> Tensor:
            product = hessian([fit], x.reshape(like.shape))
            return torch.addcmul(product.reshape(z.shape), stiffness, x)

        def precondition(x: Tensor) -> Tensor:
            if inverse is None:
                return x
            filtered = grid_ifft(grid_fft(x.reshape(like.shape), grid) * inverse, grid, x)
            return window(filtered, (0, 0), size).reshape(z.shape)

        slope = fit.gradient(z.reshape(like.shape)).reshape(z.shape)
        return z - conjugate_gradients(matrix, slope, precondition, steps=count).x

    return step
