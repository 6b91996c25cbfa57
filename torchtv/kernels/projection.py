"""Joseph's projector as fused loops; `operators.projectors.rays` is the twin.

A ray crosses each row of an `(N, rows, columns)` stack at `start + slope · row`, and sums the
linear interpolant there. The caller transposes the images for rays that run along the rows.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtv.kernels.runtime import array, inlined, kernel, over_range

_BLOCK = 512  # rays that go through a row together, while it is in the cache
_VECTOR = 8  # additions of whole rows cost about this much less than single ones


class Pencils(NamedTuple):
    """Rays of any direction, each with its own `start` and `slope`, both `(rays,)`."""

    start: Tensor
    slope: Tensor

    def project(self, images: Tensor) -> Tensor:
        padded = array(torch.nn.functional.pad(images, (1, 2)))
        sums = images.new_zeros(len(images), len(self.start))
        work = sums.numel() * images.shape[1]
        over_range(_trace, len(self.start), work, padded, *map(array, self), sums.numpy())
        return sums

    def back_project(self, sums: Tensor, shape: tuple[int, int]) -> Tensor:
        padded = sums.new_zeros(len(sums), shape[0], shape[1] + 3)
        work = sums.numel() * shape[0]
        over_range(_smear, shape[0], work, padded.numpy(), *map(array, self), array(sums))
        return padded[..., 1:-2]


@kernel
def _crossings(
    start: np.ndarray, slope: np.ndarray, row: int, width: int, left: np.ndarray, share: np.ndarray
) -> None:
    """The padded column to the left of each crossing, and how far past it that lies."""
    number = start.dtype.type
    for ray in range(len(start)):
        place = start[ray] + slope[ray] * number(row) + number(1)
        place = min(max(place, number(0)), number(width - 2))
        left[ray] = np.int32(place)
        share[ray] = place - number(np.int32(place))


@kernel
def _trace(
    first: int, last: int, padded: np.ndarray, start: np.ndarray, slope: np.ndarray, out: np.ndarray
) -> None:
    left, share = np.empty(_BLOCK, np.uint32), np.empty(_BLOCK, start.dtype)
    for low in range(first, last, _BLOCK):
        high = min(low + _BLOCK, last)
        for row in range(padded.shape[1]):
            _crossings(start[low:high], slope[low:high], row, padded.shape[2], left, share)
            for image in range(len(padded)):
                line, beside = padded[image, row], padded[image, row, 1:]
                sums = out[image, low:high]
                for ray in range(len(sums)):
                    at = left[ray]
                    sums[ray] += line[at] + share[ray] * (beside[at] - line[at])


@kernel
def _smear(
    first: int, last: int, padded: np.ndarray, start: np.ndarray, slope: np.ndarray, y: np.ndarray
) -> None:
    left, share = np.empty(_BLOCK, np.uint32), np.empty(_BLOCK, start.dtype)
    # Apart from the left neighbours, so that no addition waits for the one before it.
    beside = np.empty((len(padded), padded.shape[2]), padded.dtype)
    for row in range(first, last):
        beside[:] = 0
        for low in range(0, len(start), _BLOCK):
            high = min(low + _BLOCK, len(start))
            _crossings(start[low:high], slope[low:high], row, padded.shape[2], left, share)
            for image in range(len(padded)):
                line, right, sums = padded[image, row], beside[image], y[image, low:high]
                for ray in range(len(sums)):
                    at, part = left[ray], share[ray] * sums[ray]
                    line[at] += sums[ray] - part
                    right[at] += part
        for image in range(len(padded)):
            for column in range(1, padded.shape[2]):
                padded[image, row, column] += beside[image, column - 1]


class Shears(NamedTuple):
    """Views of parallel rays, whose sums need no interpolation pixel by pixel.

    Within a view, a row is shifted by the same k + f for every ray, with k whole and 0 ≤ f < 1.
    So whole rows are added up: S is their sum, each shifted by its k, and F the same with the
    factors f. A ray that starts at m + φ is then

        (1 − φ) S[m] + φ S[m + 1] + F[m + 1] − F[m],

    but for the rows with f + φ > 1, which it crosses one pixel further on. Those add the second
    difference of (φ − 1) S + F over themselves alone. With the rows taken by falling f and the rays
    by rising φ, each ray finds just that in the sums so far.

    Attributes:
        rows: `(views, rows)`, in that order, as are `places` and `fractions`.
        places: Where in the sums each row's first pixel lands.
        rays: `(views, rays)`, in that order, as are `bases`, `phases` and `passed`.
        bases: Where in the sums each ray's m is.
        passed: How many rows have f + φ > 1.
    """

    rows: Tensor
    places: Tensor
    fractions: Tensor
    rays: Tensor
    bases: Tensor
    phases: Tensor
    passed: Tensor

    @classmethod
    def of(cls, start: Tensor, slope: Tensor, shape: tuple[int, int]) -> "Shears":
        """From `(views, rays)` starts and `(views, 1)` slopes between -1 and 1."""
        height, margin = shape[0], _margin(shape)
        shifts = slope * (torch.arange(height) - height // 2)
        start = (start + slope * (height // 2)).clamp(-margin, shape[1] + margin - 3)
        rests, rows = (1 - (shifts - shifts.floor())).sort()
        phases, rays = (start - start.floor()).sort()
        places = margin - shifts.floor().gather(1, rows)
        bases = margin + start.floor().gather(1, rays)
        passed = torch.searchsorted(rests, phases, out_int32=True)
        return cls(rows.int(), places.int(), 1 - rests, rays.int(), bases.int(), phases, passed)

    def project(self, images: Tensor) -> Tensor:
        sums = images.new_empty(len(images), *self.rays.shape)
        arguments = array(images), *map(array, self), _margin(images.shape[1:]), sums.numpy()
        over_range(_shear, len(self.rays), images.numel() * len(self.rays) // _VECTOR, *arguments)
        return sums.flatten(1)

    def back_project(self, sums: Tensor, shape: tuple[int, int]) -> Tensor:
        images, views = sums.new_zeros(len(sums), *shape), sums.unflatten(1, self.rays.shape)
        arguments = images.numpy(), *map(array, self), _margin(shape), array(views)
        over_range(_unshear, shape[0], images.numel() * len(self.rays) // _VECTOR, *arguments)
        return images


def _margin(shape: tuple[int, ...]) -> int:
    """Room for the largest shift, and beyond it zeros for the rays that miss."""
    return shape[0] // 2 + 6


@inlined
def _add(line: np.ndarray, fraction: float, plain: np.ndarray, weighed: np.ndarray) -> None:
    for column in range(len(line)):
        plain[column] += line[column]
        weighed[column] += fraction * line[column]


@inlined
def _take(line: np.ndarray, fraction: float, plain: np.ndarray, weighed: np.ndarray) -> None:
    for column in range(len(line)):
        line[column] += plain[column] + fraction * weighed[column]


@kernel
def _shear(
    first: int,
    last: int,
    images: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    fractions: np.ndarray,
    rays: np.ndarray,
    bases: np.ndarray,
    phases: np.ndarray,
    passed: np.ndarray,
    margin: int,
    out: np.ndarray,
) -> None:
    one, count = images.dtype.type(1), rays.shape[1]
    S = np.empty(images.shape[2] + 2 * margin, images.dtype)
    F = np.empty_like(S)
    for image in range(len(images)):
        for view in range(first, last):
            S[:], F[:], done, sums = 0, 0, 0, out[image, view]
            for ray in range(count + 1):
                while done < (passed[view, ray] if ray < count else rows.shape[1]):
                    at = places[view, done]
                    _add(images[image, rows[view, done]], fractions[view, done], S[at:], F[at:])
                    done += 1
                if ray < count:
                    m = bases[view, ray]
                    bend = (phases[view, ray] - one) * (S[m] - S[m + 1] + (S[m + 2] - S[m + 1]))
                    sums[rays[view, ray]] = bend + (F[m] - F[m + 1] + (F[m + 2] - F[m + 1]))
            for ray in range(count):
                m = bases[view, ray]
                between = S[m] + phases[view, ray] * (S[m + 1] - S[m])
                sums[rays[view, ray]] += between + (F[m + 1] - F[m])


@kernel
def _unshear(
    first: int,
    last: int,
    images: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    fractions: np.ndarray,
    rays: np.ndarray,
    bases: np.ndarray,
    phases: np.ndarray,
    passed: np.ndarray,
    margin: int,
    y: np.ndarray,
) -> None:
    """`_shear` transposed, line by line and backwards, for the rows from `first` to `last`."""
    one, count = images.dtype.type(1), rays.shape[1]
    S = np.empty(images.shape[2] + 2 * margin, images.dtype)
    F = np.empty_like(S)
    for image in range(len(images)):
        for view in range(len(rays)):
            S[:], F[:], left, sums = 0, 0, rows.shape[1], y[image, view]
            for ray in range(count):
                m, value = bases[view, ray], sums[rays[view, ray]]
                S[m] += (one - phases[view, ray]) * value
                S[m + 1] += phases[view, ray] * value
                F[m] -= value
                F[m + 1] += value
            for ray in range(count - 1, -2, -1):
                while left > (passed[view, ray] if ray >= 0 else 0):
                    left -= 1
                    row, at = rows[view, left], places[view, left]
                    if first <= row < last:
                        _take(images[image, row], fractions[view, left], S[at:], F[at:])
                if ray >= 0:
                    m, value = bases[view, ray], sums[rays[view, ray]]
                    bend = (phases[view, ray] - one) * value
                    S[m] += bend
                    S[m + 1] -= bend + bend
                    S[m + 2] += bend
                    F[m] += value
                    F[m + 1] -= value + value
                    F[m + 2] += value
