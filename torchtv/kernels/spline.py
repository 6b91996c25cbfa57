"""Cubic B-splines as fused loops; `operators.bspline` is the twin and states the conventions."""

import math

import numpy as np
import torch
from torch import Tensor

from torchtv.kernels.runtime import array, inner_kernel, kernel, over_range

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
    arguments = coefficients, array(points), periodic, values.numpy()
    over_range(_gather, points.shape[1], _TAPS * values.numel(), *arguments)
    return values


def spread(values: Tensor, points: Tensor, shape: tuple[int, ...], periodic: bool) -> Tensor:
    """The adjoint of `sample`."""
    images = values.new_zeros((*values.shape[:2], *shape))
    # Each thread owns a band of rows, so the sums do not depend on the number of threads.
    arguments = array(values), array(points), periodic, images.numpy()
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


@inner_kernel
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


@inner_kernel
def _weigh(
    points: np.ndarray, axis: int, size: int, first: np.ndarray, weights: np.ndarray
) -> None:
    """Each point's first tap on one axis, and its four weights. NaN gives some valid tap."""
    real = weights.dtype.type
    one, half, sixth, centre = real(1), real(0.5), real(1 / 6), real(2 / 3)
    for m in range(len(points)):
        cell = np.floor(points[m, axis])
        t = points[m, axis] - cell
        s = one - t
        weights[0, m], weights[1, m] = sixth * s * s * s, centre - t * t * (one - half * t)
        weights[3, m], weights[2, m] = sixth * t * t * t, centre - s * s * (one - half * s)
        first[m] = np.int32(cell if abs(cell) < real(_FAR) else real(_FAR)) - 1
    for m in range(len(points)):
        if first[m] == _FAR - 1 and np.isfinite(points[m, axis]):
            first[m] = int(np.floor(points[m, axis]) % (2 * size)) - 1


@kernel
def _gather(
    start: int, stop: int, grid: np.ndarray, points: np.ndarray, periodic: bool, values: np.ndarray
) -> None:
    groups, count, height, width = grid.shape
    top, left = np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.int32)
    down, across = np.empty((4, _BLOCK), grid.dtype), np.empty((4, _BLOCK), grid.dtype)
    for g in range(groups):
        for begin in range(start, stop, _BLOCK):
            block = points[g, begin : min(begin + _BLOCK, stop)]
            _weigh(block, 0, height, top, down)
            _weigh(block, 1, width, left, across)
            for n in range(count):
                plane = grid[g, n]
                for m in range(len(block)):
                    total = grid.dtype.type(0)
                    if 0 <= top[m] < height - 3 and 0 <= left[m] < width - 3:
                        for i in range(4):
                            for j in range(4):
                                tap = plane[np.uint64(top[m] + i), np.uint64(left[m] + j)]
                                total += down[i, m] * across[j, m] * tap
                    else:
                        for i in range(4):
                            row = _source(top[m] + i, height, periodic)
                            for j in range(4):
                                tap = plane[row, _source(left[m] + j, width, periodic)]
                                total += down[i, m] * across[j, m] * tap
                    values[g, n, begin + m] = total


@kernel
def _scatter(
    start: int, stop: int, values: np.ndarray, points: np.ndarray, periodic: bool, grid: np.ndarray
) -> None:
    groups, count, height, width = grid.shape
    top, left = np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.int32)
    down, across = np.empty((4, _BLOCK), grid.dtype), np.empty((4, _BLOCK), grid.dtype)
    for g in range(groups):
        for begin in range(0, points.shape[1], _BLOCK):
            block = points[g, begin : begin + _BLOCK]
            _weigh(block, 0, height, top, down)
            _weigh(block, 1, width, left, across)
            for n in range(count):
                plane = grid[g, n]
                for m in range(len(block)):
                    row, column, value = top[m], left[m], values[g, n, begin + m]
                    if start <= row < stop - 3 and 0 <= column < width - 3:
                        w = across[0, m], across[1, m], across[2, m], across[3, m]
                        for i in range(4):
                            share = down[i, m] * value
                            for j in range(4):
                                plane[np.uint64(row + i), np.uint64(column + j)] += share * w[j]
                    elif start - 3 <= row < stop or not 0 <= row < height - 3:
                        for i in range(4):
                            at = _source(row + i, height, periodic)
                            for j in range(4 if start <= at < stop else 0):
                                share = down[i, m] * value * across[j, m]
                                plane[at, _source(column + j, width, periodic)] += share
