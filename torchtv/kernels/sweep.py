"""Many Chambolle-Pock steps in one pass over memory.

A step at one row reads only its neighbours, so step t + 1 can follow step t down the image one row
behind (one slice, in a volume), while those rows are still in cache. The image is cut into bands.
Each band does a trapezoid that narrows by a row a step; the triangles left at the seams are filled
after. The bands depend on the shape alone, so any number of threads gives the same bits.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchtv.kernels.dual_rows import (
    Array,
    Geometry,
    Path,
    dual_row,
)
from torchtv.kernels.primal_rows import SQUARED, gradient_adjoint, plane_primal_row, primal_row
from torchtv.kernels.runtime import inlined, kernel, over_range, ranges, routine
from torchtv.kernels.tangent_rows import tangent_row

_CACHE_BYTES = 600_000  # what a wavefront may span: about half of a core's second-level cache
_MOST_DEPTH = 30
_LEAST_BAND = 32  # rows of an image


class Arrays(NamedTuple):
    """A batch's problem and state. Inputs have length one on the axes where they are constant."""

    x: Array  # (B, C, rows, W)
    extrapolated: Array
    dual: Array  # (B, C, ndim, rows, W)
    target: Array  # or the load
    confidence: Array  # (B, C, rows, W)
    weight: Array  # (B, C, rows, W)
    constants: Array  # (B, 6): δ, the least slack, mu, relaxation, lower and upper bound
    norm_kind: int
    geometry: Geometry
    path: Path
    fits: tuple[tuple[int] | None, tuple[int, Geometry] | None]  # from `fits_for`


def fits_for(
    kind: int, geometry: Geometry
) -> tuple[tuple[int] | None, tuple[int, Geometry] | None]:
    """The fit's kind, in the first place if the single pass of `plane_primal_row` serves."""
    is_plain = kind <= SQUARED and geometry[1].tolist() == [1, 1]
    return ((kind,), None) if is_plain else (None, (kind, geometry))


@routine
def at(values: Array, image: int, channel: int, row: int) -> tuple[int, int, int]:
    """The index of one row of a broadcast input."""
    images, channels, rows, _ = values.shape
    return min(image, images - 1), min(channel, channels - 1), min(row, rows - 1)


@kernel
def scratch_rows(dual: Array) -> Array:
    """Working rows for one thread. A sweep leaves the last but one at zero."""
    channels, ndim, _, width = dual.shape[1:]
    return np.zeros((2 * (channels + 1) * ndim + 2, width), dual.dtype)


@inlined
def _descend(
    rows: tuple, row: int, moves: tuple, plain: tuple | None, general: tuple | None
) -> None:
    """The primal half at one row of a channel. Numba compiles only the one that is not None."""
    line, next_line, field, target, conf, scratch = rows
    if plain is not None:
        above = field[0, row - 1] if row else scratch[-2]
        plane_primal_row(
            line, next_line, (field[0, row], above, field[1, row]), (target, conf, plain[0]), moves
        )
    if general is not None:
        gradient_adjoint(scratch[0], field, row, general[1])
        primal_row(line, next_line, scratch[0], target, conf, general[0], moves)


@routine
def _wavefront(image: int, region: tuple, schedule: Array, data: tuple, scratch: Array) -> None:
    """Take the steps of `schedule` on rows `start` to `stop`, whose edges move at each step."""
    x, extrapolated, dual, target, confidence, weight, constants, norm, geometry, path, fits = data
    delta, least_slack, mu, relaxation, lower, upper = constants[image]
    start, stop, top, bottom, lag = region
    u, ahead, p = x[image], extrapolated[image], dual[image]
    arrays = p, ahead, weight[min(image, len(weight) - 1)], scratch
    for front in range(start - lag, stop + 2 * len(schedule) * lag):
        for step in range(len(schedule)):
            row, low, high = front - step * lag, start + step * top, stop + step * bottom
            tau, sigma, theta = schedule[step, 0], schedule[step, 1], schedule[step, 2]
            if low + min(top, 0) <= row < high + min(bottom, 0):
                numbers = (sigma, max(sigma * delta, least_slack), mu, relaxation)
                dual_row(arrays, row, norm, numbers, geometry, path[0], path[1], path[2], path[3])
                tangent_row(arrays, image, row, norm, numbers, geometry, path[4], path[5])
            moves = (tau, theta, relaxation - x.dtype.type(1), lower, upper)
            for c in range(len(u) if low + top <= row < high + bottom else 0):
                conf = confidence[at(confidence, image, c, row)]
                rows = u[c, row], ahead[c, row], p[c], target[image, c, row], conf, scratch
                _descend(rows, row, moves, fits[0], fits[1])


@kernel
def _regions(
    start: int, stop: int, images: Array, regions: Array, schedule: Array, steps: tuple, data: tuple
) -> None:
    scratch = scratch_rows(data[2])
    for index in range(start, stop):
        image = images[index // len(regions)]
        first, last, top, bottom, lag = regions[index % len(regions)]
        own = schedule[image, steps[0] : steps[1]]
        _wavefront(image, (first, last, top, bottom, lag), own, data, scratch)


@lru_cache(maxsize=64)
def _plan(rows: int, lag: int, row_bytes: int) -> tuple[int, Array, Array]:
    """The most steps in a pass, the trapezoids and the seams."""
    depth = max(2, min(_MOST_DEPTH, _CACHE_BYTES // (lag * row_bytes)))
    # Bands are over twice as tall as a pass is deep, so that seams never meet. Their number is a
    # power of two, which threads share evenly.
    fitting = rows // (lag * max(2 * depth + 2, _LEAST_BAND if lag == 1 else 0))
    bands = ranges(rows, 1 << max(fitting.bit_length() - 1, 0))
    trapezoids = [(a, b, lag if a > 0 else 0, -lag if b < rows else 0, lag) for a, b in bands]
    seams = [(start, start, -lag, lag, lag) for start, _ in bands[1:]]
    return depth, np.array(trapezoids), np.array(seams)


def sweep(arrays: Arrays, schedule: Array, images: Array) -> None:
    """Take the steps of `schedule`, `(B, steps, 3)` of (τ, σ, θ), in place on some `images`."""
    channels, ndim, rows, width = arrays.dual.shape[1:]
    lag, count = arrays.geometry[0] if ndim == 3 else 1, schedule.shape[1]
    depth, trapezoids, seams = _plan(rows, lag, (ndim + 3) * channels * width * arrays.x.itemsize)
    for first, last in ranges(count, -(-count // depth)):
        for regions, area in ((trapezoids, rows), (seams, len(seams) * lag * (last - first))):
            if len(regions):
                work = len(images) * area * channels * width * (last - first)
                inputs = images, regions, schedule, (first, last), tuple(arrays)
                over_range(_regions, len(images) * len(regions), work, *inputs)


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
        for step in range(count):  # each is rounded, so that it is the same however they are split
            tau, sigma = np.float64(steps[image, 0]), np.float64(steps[image, 1])
            shrink = 1 / np.sqrt(1 + 2 * convexity * tau)
            schedule[image, step, 0] = tau * factors[0]
            schedule[image, step, 1] = sigma * factors[1]
            schedule[image, step, 2] = 1 if relaxed else theta * shrink
            steps[image, 0], steps[image, 1] = tau * shrink, sigma / shrink
    return schedule
