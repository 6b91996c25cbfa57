"""Pixels that a file marks as holding no measurement."""

import torch
from torch import Tensor


def find_voids(data: Tensor, nodata: float | None) -> Tensor | None:
    """Where ``data`` is NaN or ``nodata``; ``None`` if nowhere, or if ``nodata`` is None."""
    if nodata is None:
        return None
    voids = data.isnan() | torch.isclose(data, data.new_tensor(nodata), rtol=1e-7, atol=0)
    return voids if voids.any() else None


def fill_from_nearest(data: Tensor, voids: Tensor) -> Tensor:
    """``(C, ...)`` data with each void replaced by the nearest measurement in its channel."""
    from scipy.ndimage import distance_transform_edt

    filled = data.masked_fill(voids, 0)
    for channel, void in zip(filled, voids.cpu().numpy(), strict=True):
        if not void.all():
            nearest = distance_transform_edt(void, return_distances=False, return_indices=True)
            channel.copy_(channel[tuple(torch.from_numpy(nearest))])
    return filled
