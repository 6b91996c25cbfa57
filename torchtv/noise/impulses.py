"""Find the samples that were replaced by unrelated values."""

import torch
from torch import Tensor

from torchtv.noise.patches import cut_patches

WINDOWS = {1: 9, 2: 5}  # by the number of axes; 3 for more


def impulses(images: Tensor, valid: Tensor | None = None) -> Tensor:
    """The error of evenly spread samples of `(B, C, *size)` images, as `(B, samples)`.

    It is a sample's distance from the median of its window if that stands out from its
    neighbours' distances, and 0 if not. Samples that are not valid give NaN.
    """
    if images.is_complex():
        return torch.hypot(impulses(images.real, valid), impulses(images.imag, valid))
    if images.numel() == 0:
        return images.new_zeros(len(images), 1)
    side = WINDOWS.get(sum(length > 1 for length in images.shape[2:]), 3)
    windows, _ = cut_patches(images.flatten(0, 1), side)
    windows = windows.to(torch.promote_types(windows.dtype, torch.float32))
    if valid is not None:
        known, _ = cut_patches(valid.expand(images.shape).flatten(0, 1), side)
        windows = torch.where(known, windows, torch.nan)
    distances = (windows - windows.nanmedian(2, keepdim=True).values).abs()
    usual = distances.nanquantile(0.3, dim=2)
    centre = distances[..., windows.shape[2] // 2]
    return (centre * (centre > 6.1 * usual)).reshape(len(images), -1)
