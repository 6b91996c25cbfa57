"""The prox of a problem's fit, which is all that a learned prior knows of the task."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchtv._base.tensors import image_sum, per_image
from torchtv.functionals import SquaredDistance
from torchtv.operators import Blur
from torchtv.operators.grid import fast_size, grid_fft, grid_ifft, window
from torchtv.operators.samplers.sampling import Sampler
from torchtv.operators.select import Identity
from torchtv.problem import Problem, Term
from torchtv.solvers.core.quadratic import hessian
from torchtv.solvers.parts.linear_solve import conjugate_gradients

DataStep = Callable[[Tensor, Tensor], Tensor]
"""Maps an estimate z and a stiffness ρ per image to the minimiser of ‖A x − y‖² + ρ ‖x − z‖²."""

_EXACT = 1e-8  # the stiffness that stands for zero
_LEAST_STIFFNESS = 5e-5  # below this, an inverse problem amplifies the model's own errors
_ITERATIONS = 4
_NARROW, _BLUR_ITERATIONS = 25, (2, 8)  # the FFT is exact but for a border as wide as the psf


def data_step(
    problem: Problem, *, thorough: bool = False, iterations: int | None = None
) -> DataStep:
    """In closed form where the fit has one; else a few conjugate gradients, helped by an FFT.

    The step takes whole images, or their channels as a longer batch of grey ones. A `thorough` one
    takes more conjugate gradients under a wide psf. Give their number as `iterations` for an
    operator of any scale: the others take its norm to be about 1.
    """
    fit, like = problem.fit, problem.start
    least = _LEAST_STIFFNESS if iterations is None else 0.0
    if iterations is None:
        iterations = _ITERATIONS
        if isinstance(fit.operator, Blur):
            iterations = _BLUR_ITERATIONS[thorough and max(fit.operator.psf.shape[-2:]) > _NARROW]
    prox = FitProx(fit, like, iterations)

    def step(z: Tensor, stiffness: Tensor) -> Tensor:
        stiffness = stiffness.reshape(len(like), -1, *[1] * (like.ndim - 2))
        stiffness = stiffness.clamp_min(_EXACT) if fit.has_prox(like) else stiffness + least
        return prox(z.reshape(like.shape), stiffness).reshape(z.shape)

    return step


@dataclass
class FitProx:
    """The minimiser of fit(x) + ½ Σ stiffness · |x − z|², for images `like` these.

    A fit with no closed form must be quadratic, and takes `iterations` of conjugate gradients.
    """

    fit: Term
    like: Tensor
    iterations: int

    def __call__(self, z: Tensor, stiffness: Tensor, start: Tensor | None = None) -> Tensor:
        """`stiffness` broadcasts against `z`. A `start` is a guess, such as the last result."""
        fit, size = self.fit, tuple(z.shape[2:])
        is_even = stiffness.shape[2:].numel() == 1
        if fit.has_prox(z) and (is_even or isinstance(fit.operator, Identity)):
            return fit.prox(z, 1 / stiffness)
        grid, spectrum = self._spectrum
        typical = stiffness.mean(tuple(range(2, z.ndim)), keepdim=True)
        inverse = None if spectrum is None else 1 / (spectrum + typical)

        def matrix(x: Tensor) -> Tensor:
            return hessian([fit], x) + stiffness * x

        def precondition(x: Tensor) -> Tensor:
            if inverse is None:
                return x
            return window(grid_ifft(grid_fft(x, grid) * inverse, grid, x), (0,) * len(size), size)

        x = z if start is None else start
        slope = fit.gradient(z) if start is None else fit.gradient(x) + stiffness * (x - z)
        return x - conjugate_gradients(matrix, slope, precondition, steps=self.iterations).x

    @cached_property
    def _spectrum(self) -> tuple[tuple[int, ...], Tensor | None]:
        """A grid, and a Fourier multiplier on it that is like the fit's Hessian."""
        operator, size = self.fit.operator, tuple(self.like.shape[2:])
        grid = size if operator.periodic else tuple(map(fast_size, size))
        if isinstance(operator, Sampler):  # it favours no frequency, and its bound is costly
            return grid, None
        spectrum = operator.spectrum(self.like, grid)
        confidence = self.fit.holding(SquaredDistance).confidence
        if confidence is not None:
            squares = confidence.detach().square()
            spectrum = spectrum * per_image(image_sum(squares) / image_sum(squares > 0), self.like)
        return grid, spectrum if spectrum.numel() > len(self.like) else None
