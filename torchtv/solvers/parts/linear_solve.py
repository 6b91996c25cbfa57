"""Preconditioned conjugate gradients, for each image of a batch apart."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import image_dot, per_image, readable, real_dtype, safe_sqrt
from torchtv.operators.grid import grid_fft, grid_frequencies, grid_ifft

LinearMap = Callable[[Tensor], Tensor]
SpectralWeights = Tensor | Callable[[Tensor], Tensor]
"""Positive weights laid out as `fftn` of the unknown, or a function of |ω| in radians a pixel."""


class Krylov(NamedTuple):
    """Conjugate gradients under way. An image stops once its `energy` is down to its `floor`."""

    x: Tensor
    residual: Tensor
    direction: Tensor
    energy: Tensor
    floor: Tensor

    @classmethod
    def begin(cls, x: Tensor, residual: Tensor, precondition: LinearMap, rtol: float) -> "Krylov":
        direction = precondition(residual)
        energy = image_dot(residual, direction)
        floor = rtol**2 * energy.detach() + torch.finfo(energy.dtype).tiny
        return cls(x, residual, direction, energy, floor)

    def advance(
        self, matrix: LinearMap, precondition: LinearMap, factor: Tensor | float = 1.0
    ) -> "Krylov":
        """One step, of `factor` times the best length."""
        image = matrix(self.direction)
        curvature = image_dot(self.direction, image)
        moving = (self.energy > self.floor) & (curvature > 0)

        def ratio(above: Tensor, below: Tensor) -> Tensor:
            return per_image(torch.where(moving, above, 0) / torch.where(moving, below, 1), image)

        length = factor * ratio(image_dot(self.residual, self.direction), curvature)
        residual = torch.addcmul(self.residual, length, image, value=-1)
        guess = precondition(residual)
        # Hestenes and Stiefel's form keeps directions conjugate whatever the length.
        direction = torch.addcmul(guess, ratio(-image_dot(guess, image), curvature), self.direction)
        x = torch.addcmul(self.x, length, self.direction)
        return Krylov(x, residual, direction, image_dot(residual, guess), self.floor)


def conjugate_gradients(
    matrix: LinearMap,
    target: Tensor,
    precondition: LinearMap = lambda x: x,
    *,
    steps: int,
    rtol: float = 1e-6,
) -> Krylov:
    """Approach matrix⁻¹ target from zero, for `steps` or until the residual falls to `rtol`."""
    krylov = Krylov.begin(torch.zeros_like(target), target, precondition, rtol)
    for _ in range(steps):
        krylov = krylov.advance(matrix, precondition)
        if surely_all(krylov.energy <= krylov.floor):
            break
    return krylov


def surely_all(done: Tensor) -> bool:
    """Whether a masked loop may end early. Only the CPU is asked: a device would have to wait."""
    return done.is_cpu and readable(done) and bool(done.all())


def spectral_multiplier(weights: SpectralWeights | None, like: Tensor) -> Tensor | None:
    """`weights` laid out as `grid_fft` of `like`, and scaled to a peak of one."""
    if weights is None:
        return None
    size = tuple(like.shape[2:])
    frequencies = grid_frequencies(like, size)
    if callable(weights):
        squares = sum((f.square() for f in frequencies[1:]), frequencies[0].square())
        weights = weights(2 * math.pi * safe_sqrt(squares))
    elif weights.shape[-len(size) :] == size:
        weights = weights[..., : len(frequencies[-1])]
    else:
        raise ValueError(f"preconditioner is {tuple(weights.shape)}, but the unknown is {size}")
    if weights.is_complex() or (readable(weights) and not _are_weights(weights)):
        raise ValueError("preconditioner must be real, finite, not negative and not all 0")
    return (weights / weights.amax()).to(like.device, real_dtype(like))


def fourier_filter(multiplier: Tensor | None) -> LinearMap:
    """The map that multiplies the transform of a `(B, C, *size)` tensor; None does nothing."""
    if multiplier is None:
        return lambda x: x
    return lambda x: grid_ifft(grid_fft(x, x.shape[2:]) * multiplier, x.shape[2:], x)


def _are_weights(values: Tensor) -> bool:
    return bool(values.min() >= 0 and 0 < values.max() < math.inf)
