"""Samples that no blurred scene explains: hot and dead pixels, and saturated ones."""

import itertools
import math

import torch
from torch import Tensor

from torchtv.operators.grid import window
from torchtv.operators.padding import pad

_SIGMAS = 6.0
_SHARPER = 3.0
"""The psf to this power is as sharp as a line's image, or as a point that one pixel catches."""

_LEAST_SHARPNESS = 1.0
_MOST_CANDIDATES = 2**20
_MOST_SATURATED = 0.1  # a larger share is a sky or a page, which the fit cannot do without
_LEAST_SATURATED = 2


def outliers(images: Tensor, psf: Tensor, deviation: Tensor) -> Tensor:
    """True where a sample stands out from its neighbours more sharply than a blurred point could.

    Args:
        images: Real, `(B, C, *size)`.
        psf: Kernels, with as many last axes as `size`.
        deviation: The noise's, which broadcasts to the images.
    """
    ndim, found = images.ndim - 2, torch.zeros_like(images, dtype=torch.bool)
    least = _SIGMAS * deviation.expand(images.shape)
    places = (_off_by(images) > least).nonzero()
    if not 0 < len(places) <= _MOST_CANDIDATES or min(images.shape[2:]) < 3:
        return found
    index, kernels = places.unbind(1), psf.reshape(1, -1, *psf.shape[-ndim:]).to(images)
    taps = (kernels > 0.1 * kernels.amax(tuple(range(2, kernels.ndim)), True)).nonzero()
    points = _surroundings(pad(kernels, [(2, 2)] * ndim, "zero"), taps)
    around = _surroundings(_mirrored(images), places)
    # Against the highest neighbour a lone sample stands out; against a middle one, a cluster too.
    for rank in {1, (3**ndim - 1) // 2}:
        rise, base = _relief(*points, rank)
        sharpness = (1 + (rise / base.clamp_min(1e-6 * points[0])).amax()) ** _SHARPER - 1
        for sign in (1, -1):
            rise, base = _relief(sign * around[0], sign * around[1], sign * around[2], rank)
            found[index] |= rise > sharpness.clamp_min(_LEAST_SHARPNESS) * base + least[index]
    return found


def saturated(images: Tensor, deviation: Tensor) -> Tensor:
    """True on a plateau at each channel's greatest value, which noise would not leave level."""
    axes = tuple(range(2, images.ndim))
    top = images == images.amax(axes, keepdim=True)
    count = top.sum(axes, keepdim=True)
    suspect = (count > _LEAST_SATURATED) & (count < _MOST_SATURATED * images[0, 0].numel())
    if not suspect.any():
        return top & suspect
    # Rounding levels off a smooth summit too, but only clipping leaves a cliff around it.
    cliffs = torch.zeros_like(count)
    for axis in axes:
        length = images.shape[axis] - 1
        rim = top.narrow(axis, 0, length) != top.narrow(axis, 1, length)
        steep = images.diff(dim=axis).abs() > _SIGMAS * deviation.amax(axes, keepdim=True)
        cliffs += (rim & steep).sum(axes, keepdim=True)
    return top & suspect & (cliffs > _LEAST_SATURATED)


def _off_by(images: Tensor) -> Tensor:
    """Each sample's distance from the mean of the samples two steps away along the axes."""
    padded, ndim = _mirrored(images), images.ndim - 2
    total = torch.zeros_like(images)
    for axis, start in itertools.product(range(ndim), (0, 4)):
        corner = [start if other == axis else 2 for other in range(ndim)]
        total += window(padded, corner, images.shape[2:])
    return total.div_(2 * ndim).sub_(images).abs_()


def _mirrored(images: Tensor) -> Tensor:
    """With two more samples at each end, none of them a copy of the last."""
    for axis in range(2, images.ndim):
        last = images.shape[axis] - 1
        places = last - (last - torch.arange(-2, last + 3, device=images.device).abs()).abs()
        images = images.index_select(axis, places.clamp(0, last))
    return images


def _surroundings(padded: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values at `places`, their neighbours, and the ring around those; padding is 2."""
    ndim = padded.ndim - 2
    offsets = torch.tensor(list(itertools.product(range(5), repeat=ndim)))
    distance = (offsets - 2).abs().amax(1)
    spots = (places[:, None, 2:] + offsets.to(places.device)).unbind(2)
    values = padded[(places[:, :1], places[:, 1:2], *spots)]
    return values[:, math.floor(5**ndim / 2)], values[:, distance == 1], values[:, distance == 2]


def _relief(centre: Tensor, near: Tensor, far: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """How far a sample rises above its neighbour of this rank, and that above the outer ring."""
    shoulder = near.topk(rank, 1).values[:, -1]
    return centre - shoulder, (shoulder - far.amin(1)).clamp_min(0)
