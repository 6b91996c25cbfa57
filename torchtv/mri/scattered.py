"""Coil maps from samples that lie on no grid, such as spokes or spirals."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, as_finite, tiny
from torchtv.operators import NUFFT
from torchtv.operators.samplers.gridding import centred_indices
from torchtv.operators.samplers.sampling import as_shape
from torchtv.solvers.parts.linear_solve import conjugate_gradients
from torchtv.typing import ArrayLike

_DENSITY_ROUNDS, _STEPS, _LEAST_SAMPLES = 4, 6, 16


@torch.no_grad()
def coil_maps(
    kspace: ArrayLike, omega: ArrayLike, shape: Sequence[int], *, calibration: int = 24
) -> Tensor:
    """Each coil's sensitivity, from the centre of k-space.

    The maps are blurred coil images over their root sum of squares. So they hold the image's
    smooth phase too, and their squares sum to one.

    Args:
        kspace: `(coils, M)` or `(1, coils, M)` samples, with no density weights applied.
        omega: `(len(shape), M)` in radians per pixel, as for `operators.NUFFT`.
        shape: The image's sides.
        calibration: How many Nyquist cells across the centre of k-space to use. They should be
            nearly fully sampled.

    Returns:
        `(coils, *shape)`, for `NUFFT(omega, shape, smaps)`.

    Examples:
        >>> import torch, torchtv
        >>> omega = 6.28 * torch.rand(2, 4000) - 3.14
        >>> kspace = torchtv.operators.NUFFT(omega, (32, 32))(torch.ones(4, 32, 32))
        >>> torchtv.mri.coil_maps(kspace, omega, (32, 32)).shape
        torch.Size([4, 32, 32])
    """
    data, sides = as_finite(kspace, "kspace"), as_shape(shape, (1, 2, 3))
    data = data[0] if data.ndim == 3 and len(data) == 1 else data
    points = as_finite(omega, "omega").to(data.real.dtype).to(data.device)
    if data.ndim != 2 or points.shape != (len(sides), data.shape[1]):
        raise ValueError(
            f"kspace must be (coils, M) and omega ({len(sides)}, M), but they are "
            f"{tuple(data.shape)} and {tuple(points.shape)}"
        )
    cycles = points * points.new_tensor(sides)[:, None] / (2 * math.pi)
    radius = cycles.norm(dim=0) / (calibration / 2)
    if (central := radius < 1).sum() < _LEAST_SAMPLES:
        raise ValueError(
            f"only {int(central.sum())} samples lie in the centre of k-space; omega is in radians "
            "per pixel, from −π to π, and calibration can be raised"
        )
    transform = NUFFT(points[:, central], sides)
    areas, taper = (
        _areas(transform, radius[central]),
        (math.pi / 2 * radius[central]).cos().square(),
    )
    samples = taper * data[:, central]
    gridded = transform.H(areas * samples / samples.abs().amax().clamp_min(tiny(points)))
    normal = partial(transform.normal, weights=areas)
    images = conjugate_gradients(normal, gridded[None], steps=_STEPS, rtol=0).x[0]
    return images / abs2(images).sum(0).sqrt().clamp_min(tiny(points))


def _areas(transform: NUFFT, like: Tensor) -> Tensor:
    """Each sample's share of k-space, by the iteration of Pipe and Menon (1999)."""
    indices = centred_indices(transform.shape, like)
    # A Gaussian over the field of view is a kernel about one cell wide in k-space.
    squares = [(at / side) ** 2 for at, side in zip(indices, transform.shape, strict=True)]
    field = torch.exp(-8 * sum(squares[1:], squares[0]))
    areas = torch.ones_like(like)
    for _ in range(_DENSITY_ROUNDS):
        areas = areas / transform(field * transform.H(areas)).abs()
    return areas / areas.amax()
