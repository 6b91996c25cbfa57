"""Pixels that a file marks as holding no measurement."""

import numpy as np
import torch
from torch import Tensor

from torchtv.io.metadata import Metadata

_HUGE = 1e38


def find_voids(data: Tensor, nodata: float | None) -> Tensor | None:
    """Where ``data`` is NaN or ``nodata``; ``None`` if nowhere, or if ``nodata`` is None."""
    if nodata is None:
        return None
    # Headers state float32's limit to as few as six digits.
    tolerance = 1e-5 if abs(nodata) > _HUGE else 0
    voids = data.isnan() | torch.isclose(data, data.new_tensor(nodata), rtol=tolerance, atol=0)
    return voids if voids.any() else None


def without_voids(batch: Tensor, voids: Tensor) -> tuple[Tensor, Tensor]:
    """``(B, C, *size)`` data with nothing in its voids, and the confidence that tells a task so.

    A tile or a slice that is all void has nothing to fit, and is solved as zeros.
    """
    is_blank = voids.all(dim=tuple(range(1, voids.ndim)), keepdim=True)
    return batch.masked_fill(voids, 0), (~voids | is_blank).to(batch.real.dtype)


def mark_voids(result: np.ndarray, voids: np.ndarray | bool, source: Metadata) -> np.ndarray:
    """A NumPy or Dask array that is no-data in the voids, as `read` gives it, and nowhere else."""
    value = result.real.dtype.type(np.nan if source.nodata is None else source.nodata)
    if np.isfinite(value):
        step = np.finfo(value).eps * max(abs(value), 1)
        result = np.where(result == value, value - step if value > 0 else value + step, result)
    return np.where(voids, type(value)(np.nan) if source.calibration else value, result)
