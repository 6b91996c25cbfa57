"""Many Chambolle-Pock steps in one pass over memory.

A step at one row reads only its neighbours, so step t + 1 can follow step t down the image one row
behind (one slice, in a volume), while those rows are still in cache. Each thread takes a band and
does a trapezoid that narrows by a row a step; the triangles left at the seams are filled after.
Every row sees the same operands as in plain steps, whatever the number of threads.
"""

from typing import NamedTuple

import numpy as np

from torchtv.kernels.dual_rows import CHANNELWISE, Array, Geometry, dual_row
from torchtv.kernels.grey_row import grey_row
from torchtv.kernels.primal_rows import UNWEIGHTED, gradient_adjoint, primal_row
from torchtv.kernels.runtime import in_parallel, inner_kernel, kernel, ranges, thread_count

_CACHE_BYTES = 600_000  # what a wavefront may span: about half of a core's second-level cache
_MOST_DEPTH = 24
_WHOLE, _SEAM = 0, 1


class Arrays(NamedTuple):
    """A batch's problem and state. Inputs have length one on the axes where they are constant."""

    x: Array  # (B, C, rows, W)
    extrapolated: Array
    dual: Array  # (B, C, ndim, rows, W)
    target: Array
    confidence: Array  # (B, C, rows, W)
    weight: Array  # (B, 1, rows, W)
    constants: Array  # (B, 6): δ, the least slack, mu, relaxation, lower and upper bound
    norm_kind: int
    fit_kind: int
    geometry: Geometry


@inner_kernel
def at(values: Array, image: int, channel: int, row: int) -> tuple[int, int, int]:
    """The index of one row of a broadcast input."""
    images, channels, rows, _ = values.shape
    return min(image, images - 1), min(channel, channels - 1), min(row, rows - 1)


@inner_kernel
def _wavefront(
    images: Array, band: tuple, first: int, depth: int, schedule: Array, data: tuple, scratch: Array
) -> None:
    x, extrapolated, dual, target, confidence, weight, constants, norm, fit, geometry = data
    start, stop, shape = band
    channels, ndim, rows = dual.shape[1:4]
    lag = geometry[0] if ndim == 3 else 1
    # How far each edge moves a step; the edges of the image stay.
    top = -lag if shape == _SEAM else lag if start > 0 else 0
    bottom = lag if shape == _SEAM else -lag if stop < rows else 0
    grey = channels == 1 and ndim == 2 and norm <= CHANNELWISE and fit == UNWEIGHTED
    grey = grey and geometry[1][0] == geometry[1][1] == 1
    for image in images:
        delta, least_slack, mu, relaxation, lower, upper = constants[image]
        u, ahead, p = x[image], extrapolated[image], dual[image]
        for front in range(start - lag, stop + 2 * depth * lag):
            for step in range(depth):
                row, low, high = front - step * lag, start + step * top, stop + step * bottom
                ascends = low + min(top, 0) <= row < high + min(bottom, 0)
                descends = low + top <= row < high + bottom
                if not (ascends or descends):
                    continue
                tau, sigma, theta = schedule[image, first + step]
                slack, radius = max(sigma * delta, least_slack), weight[at(weight, image, 0, row)]
                if grey and ascends and descends and 0 < row < rows - 1:
                    grey_row(
                        (u[0, row], ahead[0, row], p[0, 0, row], p[0, 1, row]),
                        (ahead[0, row + 1], p[0, 0, row - 1], target[image, 0, row], radius),
                        (tau, sigma, theta, slack, relaxation, lower, upper),
                    )
                    continue
                if ascends:
                    numbers = (sigma, slack, mu, relaxation)
                    dual_row(p, ahead, row, radius, norm, numbers, geometry, scratch)
                for channel in range(channels if descends else 0):
                    gradient_adjoint(scratch[0], p[channel], row, geometry)
                    primal_row(
                        u[channel, row],
                        ahead[channel, row],
                        scratch[0],
                        target[image, channel, row],
                        confidence[at(confidence, image, channel, row)],
                        fit,
                        (tau, theta, relaxation - x.dtype.type(1), lower, upper),
                    )


@inner_kernel
def _whole_images(images: Array, depth: int, schedule: Array, data: tuple, scratch: Array) -> None:
    band, steps = (0, data[0].shape[2], _WHOLE), schedule.shape[1]
    for index in range(len(images)):
        for first in range(0, steps, depth):
            count = min(depth, steps - first)
            _wavefront(images[index : index + 1], band, first, count, schedule, data, scratch)


@kernel
def scratch_rows(dual: Array) -> Array:
    """Working rows for one thread."""
    channels, ndim, _, width = dual.shape[1:]
    return np.empty((2 * (channels + 1) * ndim + 2, width), dual.dtype)


def sweep(arrays: Arrays, schedule: Array, images: Array) -> None:
    """Take the steps of `schedule`, `(B, steps, 3)` of (τ, σ, θ), in place on some `images`."""
    channels, ndim, rows, width = arrays.dual.shape[1:]
    steps, data = schedule.shape[1], tuple(arrays)
    lag = arrays.geometry[0] if ndim == 3 else 1
    front_bytes = (ndim + 3) * channels * lag * width * arrays.x.itemsize
    depth = max(2, min(_MOST_DEPTH, _CACHE_BYTES // front_bytes))
    threads = thread_count(len(images) * channels * rows * width * steps)
    bands = ranges(rows, min(threads, rows // (4 * lag)))
    if len(bands) == 1 or len(images) % threads == 0 or len(images) > 4 * threads:
        shares = [images[start:stop] for start, stop in ranges(len(images), threads)]
        calls = [(share, depth, schedule, data, scratch_rows(arrays.dual)) for share in shares]
        in_parallel(_whole_images, calls)
        return
    depth = min(depth, rows // len(bands) // (2 * lag) - 1)  # so that two seams never meet
    scratch = [scratch_rows(arrays.dual) for _ in bands]
    trapezoids = [(start, stop, _WHOLE) for start, stop in bands]
    seams = [(start, start, _SEAM) for start, _ in bands[1:]]
    for first, last in ranges(steps, -(-steps // depth)):
        for parts in (trapezoids, seams):
            work = zip(parts, scratch, strict=False)
            in_parallel(
                _wavefront,
                [(images, part, first, last - first, schedule, data, own) for part, own in work],
            )


@kernel
def accelerated_schedule(
    steps: Array,
    images: Array,
    count: int,
    convexity: float,
    theta: float,
    relaxed: bool,
    factors: tuple,
) -> Array:
    """The next `count` rows of a schedule. `steps`, (B, 2) of (τ, σ), is moved past them."""
    schedule = np.empty((len(steps), count, 3), steps.dtype)
    for image in images:
        tau, sigma = np.float64(steps[image, 0]), np.float64(steps[image, 1])
        for step in range(count):
            shrink = 1 / np.sqrt(1 + 2 * convexity * tau)
            schedule[image, step, 0] = tau * factors[0]
            schedule[image, step, 1] = sigma * factors[1]
            schedule[image, step, 2] = 1 if relaxed else theta * shrink
            tau, sigma = tau * shrink, sigma / shrink
        steps[image, 0], steps[image, 1] = tau, sigma
    return schedule
