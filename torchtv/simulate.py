"""Seeded models of where a vibrating instrument takes its samples (Almansa et al. 2006).

Positions are `grid(shape)` plus a perturbation; all are `(H, W, 2)` as (row, column), in pixels.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import probe, whole
from torchtv.operators.samplers.sampling import as_shape

__all__ = ["coloured_noise", "grid", "vibration"]


def grid(shape: Sequence[int]) -> Tensor:
    """The centres of the pixels."""
    axes = [torch.arange(side, dtype=torch.get_default_dtype()) for side in as_shape(shape)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def coloured_noise(
    shape: Sequence[int], amplitude: float = 1.0, period: float = 20.0, *, seed: int = 0
) -> Tensor:
    """A smooth random perturbation (equation 2.2).

    Each coordinate is Gaussian, of standard deviation `amplitude`, with a flat spectrum up to
    `1 / period` cycles per pixel on each axis and none beyond.
    """
    _check(amplitude, period)
    sides = as_shape(shape)
    rows, columns = (torch.fft.fftfreq(side).abs() <= 1 / period for side in sides)
    band = rows[:, None] & columns
    field = torch.fft.ifft2(band * torch.fft.fft2(probe(torch.empty(2, *sides), seed))).real
    return (amplitude / band.float().mean().sqrt() * field).movedim(0, -1).contiguous()


def vibration(
    shape: Sequence[int],
    amplitude: float = 1.0,
    period: float = 20.0,
    *,
    modes: int = 3,
    seed: int = 0,
) -> Tensor:
    """A sum of plane waves, `Σ aₖ(x) cos(2π ξₖ·x + φₖ)` (equation 2.1).

    The periods lie between `period` and four times that. Each amplitude aₖ is inversely
    proportional to its frequency and drifts slowly. Each coordinate's root mean square is
    `amplitude`.
    """
    _check(amplitude, period)
    modes = whole(modes, "modes")
    rows, columns = grid(shape)[..., None].unbind(-2)
    generator = torch.Generator().manual_seed(seed)
    field = torch.zeros(*rows.shape[:2], 2)
    for octaves, heading, phase, swell in torch.rand(modes, 4, 2, generator=generator):
        wavelength, heading = period * 4 ** octaves[0], 2 * math.pi * heading[0]
        cycles = (rows * heading.cos() + columns * heading.sin()) / wavelength
        envelope = 1 + torch.cos(2 * math.pi * (cycles / 10 + swell)) / 2
        field += wavelength * envelope * torch.cos(2 * math.pi * (cycles + phase))
    return amplitude * field / field.square().mean((0, 1)).sqrt()


def _check(amplitude: float, period: float) -> None:
    if not 0 <= amplitude < math.inf:
        raise ValueError(f"amplitude must be finite and not negative, not {amplitude}")
    if not 2 <= period < math.inf:
        raise ValueError(f"period must be finite and at least 2 pixels, not {period}")
