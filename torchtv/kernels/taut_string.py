"""Exact TV denoising of a signal, by the dynamic programme of Johnson (2013).

Going along the signal, the least cost so far is a function of the last value, whose derivative is
piecewise linear. Each jump's weight clips that derivative, and the two values at which it does so
tell, on the way back, each sample from the next. Two threads can each take half, from the ends.
"""

from collections.abc import Callable

import numpy as np

from torchtv.kernels.runtime import in_parallel, inner_kernel, kernel, thread_count

Array = np.ndarray


@inner_kernel
def _forward(
    y: Array, weights: Array, lows: Array, highs: Array, knots: Array, ends: Array
) -> None:
    """Clip after each sample of y. A knot is a place, and the changes of slope and level there."""
    first, last, clip = len(y), len(y) - 1, 0.0
    for i in range(len(y)):
        weight = np.float64(weights[i])
        slope, level = 1.0, -clip - y[i]
        while first <= last and slope * knots[first, 0] + level < -weight:
            slope, level, first = slope + knots[first, 1], level + knots[first, 2], first + 1
        upper_slope, upper_level = 1.0, clip - y[i]
        while first <= last and upper_slope * knots[last, 0] + upper_level > weight:
            upper_slope, upper_level = upper_slope - knots[last, 1], upper_level - knots[last, 2]
            last -= 1
        first, last, clip = first - 1, last + 1, weight
        lows[i] = knots[first, 0] = (-weight - level) / slope
        highs[i] = knots[last, 0] = (weight - upper_level) / upper_slope
        knots[first, 1], knots[first, 2] = slope, level + weight
        knots[last, 1], knots[last, 2] = -upper_slope, weight - upper_level
    ends[0], ends[1], ends[2] = first, last + 1, clip


@kernel
def _meet(y: float, left: Array, right: Array, clips: float) -> float:
    """The value of the middle sample: the root of both halves' derivatives and its own."""
    slope, level, i, j = 1.0, -clips - y, 0, 0
    while i < len(left) or j < len(right):
        from_left = j == len(right) or (i < len(left) and left[i, 0] < right[j, 0])
        place, more, higher = left[i] if from_left else right[j]
        if slope * place + level > 0:
            break
        slope, level, i, j = slope + more, level + higher, i + from_left, j + (not from_left)
    return -level / slope


@inner_kernel
def _backward(y: Array, x: Array, flow: Array, value: float, sign: float) -> None:
    """From the lows in `x` and the highs in `flow` to the minimiser and its dual variable."""
    for i in range(len(y) - 1, -1, -1):
        x[i] = value = min(max(value, x[i]), flow[i])
    total = 0.0
    for i in range(len(y)):
        total += x[i] - y[i]
        flow[i] = sign * total


def denoise(y: Array, weights: Array, x: Array, flow: Array) -> None:
    """x = the least ½‖x − y‖² + Σ weights[i] |x[i + 1] − x[i]|, and its dual. All are as long."""
    middle = len(y) // 2
    halves = [
        (y[:middle], weights[:middle], x[:middle], flow[:middle]),
        (y[:middle:-1], weights[middle:-1][::-1], x[:middle:-1], flow[middle:-1][::-1]),
    ]
    stacks = [(np.empty((2 * len(half[0]) + 1, 3)), np.zeros(3)) for half in halves]

    def both(function: Callable[..., None], calls: list[tuple]) -> None:
        for group in [calls] if thread_count(4 * len(y)) > 1 else [calls[:1], calls[1:]]:
            in_parallel(function, group)

    both(_forward, [(*half, *stack) for half, stack in zip(halves, stacks, strict=True)])
    left, right = (knots[int(ends[0]) : int(ends[1])] for knots, ends in stacks)
    x[middle] = value = _meet(float(y[middle]), left, right, sum(ends[2] for _, ends in stacks))
    both(
        _backward,
        [(h[0], *h[2:], value, sign) for h, sign in zip(halves, (1.0, -1.0), strict=True)],
    )
    flow[-1] = 0
