"""Cubic B-splines as fused loops; `operators.bspline` is the twin and states the conventions."""

import math

import numpy as np
import torch
from torch import Tensor

from torchtv.kernels.runtime import array, kernel, over_range, routine

_POLE = math.sqrt(3) - 2
_MEMORY = 30  # steps after which the recursion has forgotten its start, in double precision
_ROWS = 16  # filtered side by side, because one recursion alone waits on itself
_TAPS = 16
_BLOCK = 256  # points whose weights are computed together, in vector instructions
_FAR = 2**30  # a position past this does not fit the indices until it is wrapped


def sample(images: Tensor, points: Tensor, periodic: bool) -> Tensor:
    """The values at `(G, M, 2)` points of the splines through `(G, N, H, W)` images."""
    coefficients = images.detach().clone(memory_format=torch.contiguous_format).numpy()
    _prefilter(coefficients, periodic)
    values = images.new_empty((*images.shape[:2], points.shape[1]))
    arguments = coefficients, array(points.flatten(1)), periodic, values.numpy()
    over_range(_gather, points.shape[1], _TAPS * values.numel(), *arguments)
    return values


def spread(values: Tensor, points: Tensor, shape: tuple[int, ...], periodic: bool) -> Tensor:
    """The adjoint of `sample`."""
    images = values.new_zeros((*values.shape[:2], *shape))
    # Each thread owns a band of rows, so no two add to the same pixel.
    arguments = array(values), array(points.flatten(1)), periodic, images.numpy()
    over_range(_scatter, shape[0], _TAPS * values.numel(), *arguments)
    _prefilter(images.numpy(), periodic)
    return images


def _prefilter(images: np.ndarray, periodic: bool) -> None:
    planes = images.reshape(-1, *images.shape[2:])
    constants = images.dtype.type(_POLE), images.dtype.type(-6 * _POLE)
    over_range(_filter_down, planes.shape[2], 2 * planes.size, planes, periodic, *constants)
    rows = planes.reshape(-1, planes.shape[2])
    blocks = math.ceil(len(rows) / _ROWS)
    over_range(_filter_across, blocks, 2 * rows.size, rows, periodic, *constants)


@routine
def _source(index: int, size: int, periodic: bool) -> int:
    if 0 <= index < size:
        return index
    if periodic:
        return index % size
    index %= 2 * size
    return min(index, 2 * size - 1 - index)


@kernel
def _filter(
    lines: np.ndarray, start: int, stop: int, periodic: bool, pole: float, gain: float
) -> None:
    """Unser's causal and anticausal recursions down columns `start` to `stop`, in place."""
    size, width = lines.shape[0], stop - start
    state = np.zeros(width, lines.dtype)
    for i in range(-_MEMORY, size):
        line = lines[_source(i, size, periodic), start:stop]
        for j in range(width):
            state[j] = gain * line[j] + pole * state[j]
        if i >= 0:
            for j in range(width):
                line[j] = state[j]
    # A reflected result is the same on both sides of the edge, which gives its last value.
    for j in range(width):
        state[j] = 0 if periodic else state[j] / (1 - pole)
    for i in range(size - 1 + (_MEMORY if periodic else 0), -1, -1):
        line = lines[i % size, start:stop]
        for j in range(width):
            state[j] = line[j] + pole * state[j]
        if i < size:
            for j in range(width):
                line[j] = state[j]


@kernel
def _filter_down(
    start: int, stop: int, planes: np.ndarray, periodic: bool, pole: float, gain: float
) -> None:
    for plane in range(len(planes)):
        _filter(planes[plane], start, stop, periodic, pole, gain)


@kernel
def _filter_across(
    start: int, stop: int, rows: np.ndarray, periodic: bool, pole: float, gain: float
) -> None:
    turned = np.zeros((rows.shape[1], _ROWS), rows.dtype)
    for block in range(start, stop):
        part = rows[block * _ROWS : (block + 1) * _ROWS]
        for i in range(len(part)):
            for j in range(rows.shape[1]):
                turned[j, i] = part[i, j]
        _filter(turned, 0, _ROWS, periodic, pole, gain)
        for i in range(len(part)):
            for j in range(rows.shape[1]):
                part[i, j] = turned[j, i]


@routine
def _weigh(points: np.ndarray, sizes: tuple[int, int], first: np.ndarray, w: np.ndarray) -> None:
    """Each point's first tap and four weights on both axes, which alternate as in `points`."""
    real = w.dtype.type
    one, half, sixth, centre = real(1), real(0.5), real(1 / 6), real(2 / 3)
    far = 0
    for k in range(len(points)):
        cell = np.floor(points[k])
        t = points[k] - cell
        s = one - t
        w[0, k], w[1, k] = sixth * s * s * s, centre - t * t * (one - half * t)
        w[3, k], w[2, k] = sixth * t * t * t, centre - s * s * (one - half * s)
        near = abs(cell) < real(_FAR)  # false for NaN, which must not become an index
        first[k] = np.int32(cell if near else one) - 1
        far += not near
    for k in range(len(points) if far else 0):
        if _FAR <= abs(points[k]) < np.inf:
            first[k] = int(np.floor(points[k]) % (2 * sizes[k % 2])) - 1


@routine
def _gather_block(
    plane: np.ndarray, periodic: bool, first: np.ndarray, w: np.ndarray, values: np.ndarray
) -> None:
    height, width = plane.shape
    for m in range(len(values)):
        top, left, total = first[2 * m], first[2 * m + 1], w.dtype.type(0)
        a, b, c, d = w[0, 2 * m + 1], w[1, 2 * m + 1], w[2, 2 * m + 1], w[3, 2 * m + 1]
        if 0 <= top < height - 3 and 0 <= left < width - 3:
            for i in range(4):
                row = plane[np.uint64(top + i)]
                near = a * row[np.uint64(left)] + b * row[np.uint64(left + 1)]
                beyond = c * row[np.uint64(left + 2)] + d * row[np.uint64(left + 3)]
                total += w[i, 2 * m] * (near + beyond)
        else:
            for tap in range(_TAPS):
                i, j = divmod(tap, 4)
                at = _source(top + i, height, periodic), _source(left + j, width, periodic)
                total += w[i, 2 * m] * w[j, 2 * m + 1] * plane[at]
        values[m] = total


@routine
def _scatter_block(
    plane: np.ndarray,
    band: tuple[int, int],
    periodic: bool,
    first: np.ndarray,
    w: np.ndarray,
    values: np.ndarray,
) -> None:
    (height, width), (start, stop) = plane.shape, band
    for m in range(len(values)):
        top, left = first[2 * m], first[2 * m + 1]
        a, b, c, d = w[0, 2 * m + 1], w[1, 2 * m + 1], w[2, 2 * m + 1], w[3, 2 * m + 1]
        if start <= top < stop - 3 and 0 <= left < width - 3:
            for i in range(4):
                row, share = plane[np.uint64(top + i)], w[i, 2 * m] * values[m]
                row[np.uint64(left)] += a * share
                row[np.uint64(left + 1)] += b * share
                row[np.uint64(left + 2)] += c * share
                row[np.uint64(left + 3)] += d * share
        elif start - 3 <= top < stop or not 0 <= top < height - 3:
            for tap in range(_TAPS):
                i, j = divmod(tap, 4)
                at = _source(top + i, height, periodic), _source(left + j, width, periodic)
                if start <= at[0] < stop:
                    plane[at] += w[j, 2 * m + 1] * (w[i, 2 * m] * values[m])


@kernel
def _gather(
    start: int, stop: int, grid: np.ndarray, points: np.ndarray, periodic: bool, values: np.ndarray
) -> None:
    first, w = np.empty(2 * _BLOCK, np.int32), np.empty((4, 2 * _BLOCK), grid.dtype)
    for g in range(grid.shape[0]):
        for begin in range(start, stop, _BLOCK):
            end = min(begin + _BLOCK, stop)
            _weigh(points[g, 2 * begin : 2 * end], grid.shape[2:], first, w)
            for n in range(grid.shape[1]):
                _gather_block(grid[g, n], periodic, first, w, values[g, n, begin:end])


@kernel
def _scatter(
    start: int, stop: int, values: np.ndarray, points: np.ndarray, periodic: bool, grid: np.ndarray
) -> None:
    first, w = np.empty(2 * _BLOCK, np.int32), np.empty((4, 2 * _BLOCK), grid.dtype)
    for g in range(grid.shape[0]):
        for begin in range(0, values.shape[2], _BLOCK):
            _weigh(points[g, 2 * begin : 2 * (begin + _BLOCK)], grid.shape[2:], first, w)
            for n in range(grid.shape[1]):
                block = values[g, n, begin : begin + _BLOCK]
                _scatter_block(grid[g, n], (start, stop), periodic, first, w, block)
