"""An upper estimate of an operator's norm, for those with no closed form."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtv._base.devices import factorised
from torchtv._base.tensors import as_real, probe, tiny
from torchtv.operators.grid import embed, grid_fft, grid_ifft, window

# After 40 steps from a random start, the chance of falling 5% short is below 1e-4 up to 10⁶
# unknowns, whatever the spectrum (Kuczyński and Woźniakowski's bound).
_TIGHT = (40, 0.05)
_QUICK = (14, 0.25)  # the same bound gives 2e-3, for a spectrum as bad as any can be


@torch.no_grad()
def largest_eigenvalue(
    matrix: Callable[[Tensor], Tensor], like: Tensor, *, quick: bool = False
) -> Tensor:
    """Bound the top eigenvalue of a positive semidefinite map."""
    steps, shortfall = _QUICK if quick else _TIGHT
    vector = probe(like)
    vector, previous = vector / torch.linalg.vector_norm(as_real(vector)), torch.zeros_like(vector)
    diagonal, beside = [], [torch.linalg.vector_norm(as_real(previous))]
    for _ in range(min(steps, like.numel())):
        image = matrix(vector)
        image = (image if like.is_complex() else image.real) - beside[-1] * previous
        diagonal.append((vector.conj() * image).real.sum())
        image = image - diagonal[-1] * vector
        beside.append(torch.linalg.vector_norm(as_real(image)))
        vector, previous = image / beside[-1].clamp_min(tiny(beside[-1])), vector
    tridiagonal = torch.stack(diagonal).diag() + torch.stack(beside)[1:-1].diag(-1)
    return factorised(torch.linalg.eigvalsh, tridiagonal)[-1] / (1 - shortfall)


def scaled_to_bound(
    normal: Callable[[Tensor], Tensor],
    multiplier: Tensor,
    x: Tensor,
    grid: tuple[int, ...],
    *,
    quick: bool = False,
) -> Tensor:
    """A positive Fourier `multiplier`, scaled until it bounds Aᴴ A for inputs like `x`."""
    origin, size = [0] * len(grid), x.shape[-len(grid) :]

    def whiten(z: Tensor) -> Tensor:
        return grid_ifft(grid_fft(z, grid) * multiplier.rsqrt(), grid, x)

    def whitened_normal(z: Tensor) -> Tensor:
        image = normal(window(whiten(z), origin, size))
        return whiten(image if x.is_complex() else image.real)

    return multiplier * largest_eigenvalue(whitened_normal, embed(x, origin, grid), quick=quick)
