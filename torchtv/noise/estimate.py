"""The one estimate of an image's noise, from the parts of it that can tell."""

import dataclasses

import torch
from torch import Tensor

from torchtv._base.ranges import clipped, robust_range
from torchtv.noise.fit import fit_noise
from torchtv.noise.grain import fit_grain
from torchtv.noise.margins import find_margins
from torchtv.noise.model import NoiseModel

_ALIKE = 3.0  # channels whose ranges differ by more are no colours of one picture


def estimate_noise(
    images: Tensor, valid: Tensor | None = None, *, photons: bool = False, white: bool = False
) -> NoiseModel:
    """The noise of `(B, C, *size)` images, whatever extreme samples and quiet margins they have.

    The arguments are those of `fit_noise`. With `photons`, darkness explains any quiet part.
    """
    images, ndim = images.detach(), images.ndim - 2
    if images.numel() == 0:
        return fit_noise(images, ndim, valid, photons=photons, white=white)
    images = images.to(torch.promote_types(images.dtype, torch.float32))
    low, high = robust_range(images, 2)
    images = clipped(images, low, high)
    margins = None if photons else find_margins(images.real, valid)
    if margins is not None:
        noisy = ~margins.where(images.real)
        valid = noisy if valid is None else valid & noisy
    model = fit_noise(images, ndim, valid, photons=photons, white=white)
    model = dataclasses.replace(model, margins=margins)
    if white or images.is_complex():
        return model
    spans = high - low
    colour = images.shape[1] == 3 and bool((spans.amax(1) <= _ALIKE * spans.amin(1)).any())
    with torch.autocast(images.device.type, enabled=False):
        return model.with_grain(fit_grain(images, valid, model.middle_power(), colour=colour))
