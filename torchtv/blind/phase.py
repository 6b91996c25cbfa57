"""Whether a kernel is the right way round, which a power spectrum cannot tell.

A kernel and its flip (a rotation by 180°) have the same power spectrum. Deconvolving by the right
one gives sparse gradients, while the other leaves ringing at each edge.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, tiny
from torchtv.blind import taps
from torchtv.blind.edges import periodic_extension
from torchtv.blind.regions import View
from torchtv.operators import Gradient
from torchtv.operators.grid import fast_size, grid_fft, grid_ifft

DECISIVE_MARGIN = 0.08
"""The sparsity margin that rules out the flipped kernel. From `scripts/calibrate_blind.py`."""

_SYMMETRIC, _ASYMMETRIC = 0.1, 0.25
_DAMPING, _FLAT, _RIM = 0.02, 0.02, 12  # of the inverse filter; of the mean squared gradient


class Phase(NamedTuple):
    """How much sparser a kernel leaves the gradient than its flip does, and how the two differ."""

    margin: float
    asymmetry: float

    @property
    def ambiguity(self) -> float:
        """From 0 to 1. A symmetric kernel is its own flip, and needs no margin."""
        need = (self.asymmetry - _SYMMETRIC) / (_ASYMMETRIC - _SYMMETRIC)
        return min(max(need, 0), 1) * min(max(1 - self.margin / DECISIVE_MARGIN, 0), 1)


def phase_of(view: View, kernel: Tensor) -> Phase:
    grey = view.normalised().grey
    grid = [fast_size(n + 2 * k) for n, k in zip(grey.shape, kernel.shape, strict=True)]
    data = periodic_extension(grey, grid)
    blur, laplacian = taps.transfer(kernel, grid), Gradient().spectrum(data, tuple(grid))
    damped = grid_fft(data, grid) / (abs2(blur) + _DAMPING * laplacian)
    both = grid_ifft(damped * torch.stack([blur.conj(), blur]), grid, data)
    energy = Gradient()(both[:, _RIM : grey.shape[0] - _RIM, _RIM : grey.shape[1] - _RIM])
    energy = energy.square().sum(1).flatten(1)
    own, flipped = (energy / energy.mean(1, keepdim=True).add(tiny(grey)) + _FLAT).log().mean(1)
    power = abs2(damped) * laplacian
    # The two results' gradients are correlated at each shift.
    alike, whole = grid_ifft(power * torch.stack([blur * blur, abs2(blur)]), grid, data)
    return Phase(float(flipped - own), 1 - float(alike.amax() / whole[0, 0].add(tiny(grey))))
