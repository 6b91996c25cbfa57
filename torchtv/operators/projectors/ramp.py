"""Filtered back-projection, in differentiable operations."""

import math

import torch
from torch import Tensor

from torchtv.operators.grid import fast_size
from torchtv.operators.projectors.beams import Projector

_FINER = 4  # rays to a detector; with fewer, their spacing beats against the pixels'


def filtered_back_projection(sinogram: Tensor, projector: Projector, blur: float = 0.0) -> Tensor:
    """The image, blurred by a Gaussian of `blur` detectors. For a fan it is approximate."""
    count = sinogram.shape[-1]
    length = fast_size(2 * count + 2 * _FINER)
    spectrum = torch.fft.rfft(_continued(sinogram, length)) * _ramp(length, blur, sinogram)
    fine = torch.fft.irfft(spectrum, _FINER * length)[..., : _FINER * count]
    shares = _shares(projector.angles.detach().cpu()).to(sinogram)
    return projector.subdivided(_FINER).adjoint(fine * shares[:, None])


def _continued(sinogram: Tensor, length: int) -> Tensor:
    """Each view falls smoothly to 0 past its ends: an object may be wider than the detector."""
    extra = length - sinogram.shape[-1]
    way = torch.arange(1, extra + 1, dtype=sinogram.dtype, device=sinogram.device) / (extra / 2)
    fall = (math.pi / 2 * way.clamp_max(1)).cos().square()
    return torch.cat([sinogram, sinogram[..., -1:] * fall + sinogram[..., :1] * fall.flip(0)], -1)


def _ramp(length: int, blur: float, like: Tensor) -> Tensor:
    """The transform of Ramachandran and Lakshminarayanan's kernel, which keeps the mean right."""
    steps = torch.arange(length, dtype=like.dtype, device=like.device)
    distance = steps.minimum(length - steps)
    kernel = torch.where(distance == 0, 0.25, -(distance % 2) / (math.pi * distance).square())
    frequency = steps[: length // 2 + 1] / length
    window = torch.exp(-2 * (math.pi * blur * frequency).square())
    # On the finer grid, the highest frequency is no longer its own mirror image.
    return torch.fft.rfft(kernel).real * torch.where(frequency < 0.5, window, window / 2)


def _shares(angles: Tensor) -> Tensor:
    """Each view's part of half a turn. The widest gap, which may be a missing wedge, is cut."""
    turned, order = (angles % math.pi).sort()
    gaps = turned.diff(append=turned[:1] + math.pi)
    gaps = gaps.minimum(gaps.topk(min(2, len(gaps))).values[-1] + 1e-9)
    shares = torch.empty_like(gaps).scatter(0, order, gaps + gaps.roll(1))
    return math.pi * shares / shares.sum()
