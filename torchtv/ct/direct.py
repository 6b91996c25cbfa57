"""Back-projection and the centre of rotation, with no solve."""

from typing import overload

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import all_finite, checkable
from torchtv.ct.center import axis_of
from torchtv.ct.detectors import Detectors
from torchtv.ct.sinograms import filled, planes_of, take_sinogram
from torchtv.operators import Radon
from torchtv.operators.projectors.beams import as_angles
from torchtv.operators.projectors.ramp import filtered_back_projection
from torchtv.typing import Array, ArrayLike, ArrayT
from torchtv.typing.arrays import NotNumpy


@overload
def fbp(sinogram: ArrayT, angles: ArrayLike, center: float | Tensor | None = ...) -> ArrayT: ...
@overload
def fbp(sinogram: NotNumpy, angles: ArrayLike, center: float | Tensor | None = ...) -> Array: ...
def fbp(sinogram: ArrayLike, angles: ArrayLike, center: float | Tensor | None = None) -> Array:
    """Filtered back-projection of parallel views, with the plain ramp. Gradients pass through it.

    Args:
        sinogram: `(..., angles, detectors)` line integrals. NaN is filled from its neighbours.
        angles: In radians, in any order and with any spacing.
        center: The detector coordinate of the axis; by default `detectors // 2`.

    Returns:
        `(..., detectors, detectors)` about that axis, and 0 outside the inscribed circle.
    """
    angles = as_angles(angles)
    values, dtype = _complete(sinogram, len(angles))
    side = values.shape[-1]
    image = filtered_back_projection(values, Radon(angles, (side, side), side, center))
    squares = (torch.arange(side, device=image.device) - side // 2).square()
    image = (image * (squares[:, None] + squares <= (side // 2) ** 2)).to(dtype)
    return image if isinstance(sinogram, Tensor) else image.numpy(force=True)


def find_center(sinogram: ArrayLike, angles: ArrayLike) -> float:
    """The detector coordinate of the axis of rotation of a parallel scan.

    Args:
        sinogram: `(..., angles, detectors)` line integrals. The slices of a stack share their axis.
        angles: In radians. They should cover half a turn; with much less, the result is uncertain.
    """
    angles = as_angles(angles)
    return common_axis(planes_of(_complete(sinogram, len(angles))[0]), angles)


def common_axis(planes: np.ndarray, angles: Tensor) -> float:
    """The median over a few slices, of those that hold the most."""
    if not len(planes):
        raise ValueError("the stack of sinograms is empty, so it has no centre")
    parts = np.array_split(planes, min(len(planes), 5))
    fullest = [part[part.std(axis=(1, 2)).argmax()] for part in parts]
    least = max(plane.std() for plane in fullest) / 2
    turns = np.array(angles.tolist())
    return float(
        np.median([axis_of(p, turns, Detectors.of(p)) for p in fullest if p.std() >= least])
    )


def _complete(sinogram: ArrayLike, views: int) -> tuple[Tensor, torch.dtype]:
    values, dtype = take_sinogram(sinogram, views)
    if not checkable(values) or all_finite(values):
        return values, dtype
    if values.isinf().any():
        raise ValueError("sinogram contains infinity, as from the logarithm of 0; make it NaN")
    return filled(values, ~values.isnan()), dtype
