"""Pixels that a file marks as holding no measurement."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtv.io.metadata import Metadata

_HUGE = 1e38
_FEW = 0.02  # a share of the pixels too small to sway the noise estimate


def find_voids(data: Tensor, nodata: float | None) -> Tensor | None:
    """Where ``data`` is NaN or ``nodata``; ``None`` if nowhere, or if ``nodata`` is None."""
    if nodata is None:
        return None
    # Headers state float32's limit to as few as six digits.
    tolerance = 1e-5 if abs(nodata) > _HUGE else 0
    voids = data.isnan() | torch.isclose(data, data.new_tensor(nodata), rtol=tolerance, atol=0)
    return voids if voids.any() else None


def fill_voids(batch: Tensor, voids: Tensor) -> Tensor:
    """``(B, C, *size)`` data with the measurements of each channel mirrored into its voids.

    Unlike a smooth filling, a mirror image has the noise and detail by which weights are chosen.
    """
    filled = batch.masked_fill(voids, 0)
    for image, own in zip(filled, voids.cpu().numpy().copy(), strict=True):
        for channel, void in zip(image, own, strict=True):
            while void.any() and not void.all():
                targets, sources = _reflections(void)
                channel[tuple(targets)] = channel[tuple(sources)]
                void[tuple(targets)] = False
    return filled


def mark_voids(result: np.ndarray, voids: np.ndarray | bool, source: Metadata) -> np.ndarray:
    """A NumPy or Dask array that is no-data in the voids, as `read` gives it, and nowhere else."""
    value = result.real.dtype.type(np.nan if source.nodata is None else source.nodata)
    if np.isfinite(value):
        step = np.finfo(value).eps * max(abs(value), 1)
        result = np.where(result == value, value - step if value > 0 else value + step, result)
    return np.where(voids, type(value)(np.nan) if source.calibration else value, result)


def _reflections(void: NDArray[np.bool_]) -> tuple[np.ndarray, np.ndarray]:
    """The voids that can be filled now, and their mirror images in the nearest known pixel."""
    from scipy.ndimage import distance_transform_edt

    places = np.array(void.nonzero())
    nearest = distance_transform_edt(void, return_distances=False, return_indices=True)[:, void]
    mirrored = 2 * nearest - places
    inside = mirrored.clip(0, np.array(void.shape)[:, None] - 1)
    is_known = (inside == mirrored).all(axis=0) & ~void[tuple(inside)]
    # The others wait for the next round; neighbours never do, so that each round fills some.
    is_due = is_known | (abs(nearest - places).max(axis=0) == 1) | (void.mean() < _FEW)
    return places[:, is_due], np.where(is_known, mirrored, nearest)[:, is_due]
