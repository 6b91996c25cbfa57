"""From the user's sinogram to `(B, 1, ...)` views, and the mistakes that it may show."""

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import readable
from torchtv.calls.arrays import take_values
from torchtv.calls.missing import fill_with_zero
from torchtv.io.image import Image
from torchtv.models.starts import fill_holes
from torchtv.operators.projectors.beams import check_sinogram

_EDGE = 0.03  # of the detector


def take_sinogram(value: object, views: int) -> tuple[Tensor, torch.dtype]:
    """The values as floats, in their own shape, and the type that a result should have."""
    if isinstance(value, Image):
        raise TypeError("give the sinogram as an array: torchtv.ct.read makes one of a file")
    values, dtype = take_values(value, "sinogram", allow_nan=True)
    if values.is_complex():
        raise TypeError("a sinogram is real, but this one is complex")
    check_sinogram(values.shape, views)
    if not values.shape[-1]:
        raise ValueError(f"the sinogram of shape {tuple(values.shape)} has no detectors")
    if min(values.shape[-2:]) > 8 and values.numel() and readable(values):
        planes = values.detach().reshape(-1, *values.shape[-2:])
        _check_axes(planes[len(planes) // 2].nan_to_num(0, 0, 0))
    return values, dtype


def _check_axes(plane: Tensor) -> None:
    """Every view of a whole object has the same mean, and air at both of its ends."""
    rows, columns = plane.mean(1), plane.mean(0)
    depth = (rows - rows[0]).abs().amax()
    is_uneven = rows.std() > 10 * columns.std() and rows.std() > 0.1 * plane.mean().abs()
    if is_uneven and (rows[-1] - rows[0]).abs() < 0.1 * depth and rows.diff().std() < rows.std():
        raise ValueError(
            "each row of a sinogram is a view, and has about the same sum, but here each column "
            "has: its last two axes are swapped, as in scikit-image. Transpose it"
        )


def filled(sinogram: Tensor, known: Tensor) -> Tensor:
    """Stand-ins for the missing samples of `(..., angles, detectors)`, from the ones around."""
    last = sinogram.shape[-2:]
    planes = fill_with_zero(sinogram, known).reshape(-1, 1, *last)
    known = known.expand(sinogram.shape).reshape(planes.shape)
    return fill_holes(planes, known | ~known.any((2, 3), keepdim=True)).reshape(sinogram.shape)


def planes_of(sinogram: Tensor) -> np.ndarray:
    """`(N, angles, detectors)` on the host, for measuring."""
    return sinogram.detach().cpu().double().reshape(-1, *sinogram.shape[-2:]).numpy()


def open_beam(plane: np.ndarray) -> float | None:
    """The level beside the object, if this is the light that came through it, and no logarithm."""
    edge = max(1, round(_EDGE * plane.shape[1]))
    beside = max(np.nanmedian(plane[:, :edge]), np.nanmedian(plane[:, -edge:]))
    low, high = np.nanquantile(plane, [0.02, 0.98])
    is_light = beside - low > 3 * (high - beside) and low > -0.05 * beside and beside > 0
    return float(beside) if is_light else None
