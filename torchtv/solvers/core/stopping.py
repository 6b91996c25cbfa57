"""When to look at the error, and how it is estimated.

Checks are spaced geometrically. Whether the error falls like a power of the step count or faster,
the distances travelled between checks then shrink at least geometrically, and the distance still
to go is the tail of that series. This needs nothing from the solver, and measures what `tol`
promises: the distance to the limit, in the result alone.
"""

import math
from collections import deque
from collections.abc import Iterator
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import abs2, as_real, on_host
from torchtv.functionals import Penalty, SquaredDistance
from torchtv.operators.select import Identity
from torchtv.problem import Problem

_GROWTH = 1.3
# The ratio of successive distances is clipped to this range. The floor allows for a slow
# mode hidden under a fast one; the ceiling lets an iterate that only jitters stop.
# From `scripts/calibrate_constants.py`.
_RATIOS = (0.6, 0.95)
_FIRST_RATIO = 0.75  # a higher floor, while the start's fast modes still lower the ratio
_UNEVEN = 2.5  # a weight map's greatest value over its mean
_BLOCK, _CELL = 64, 6  # a cell spans the period of any usual mosaic
_ROW_STEP, _LEAST_SAMPLED = 5, 24  # the step is prime to those periods


def checks(first: int, last: int, tol: float = 1e-3) -> Iterator[tuple[int, float]]:
    """Each interval's number of steps up to `last`, and the share of a full interval that it is."""
    # Early checks cannot pass a tight `tol`, and each costs about as much as a step.
    done, ahead = 0, round(first * min(max(1e-3 / tol, 1) ** 0.4, 3))
    while done < last:
        end = min(ahead, last)
        yield end - done, math.log(end / done, _GROWTH) if done else 1.0
        done, ahead = ahead, max(ahead + 1, round(ahead * _GROWTH))


def tail_of(problem: Problem, first: Tensor) -> "Tail":
    """The cheapest estimate that can be trusted, for iterates of `problem` from `first` on."""
    is_signal = problem.start.ndim == 3
    if is_signal or _has_slow_regions(problem):
        return Tail(first, by_block=True, may_drift=is_signal)
    is_tall = first.ndim > 3 and first.shape[-2] >= _LEAST_SAMPLED * _ROW_STEP
    return Tail(first, rows=slice(_ROW_STEP // 2, None, _ROW_STEP) if is_tall else None)


def _has_slow_regions(problem: Problem) -> bool:
    """False if the weight is fairly even and a squared distance has data in each cell."""
    penalties = [t.functional for t in problem.penalties if isinstance(t.functional, Penalty)]
    if any(map(_varies_widely, penalties)):
        return True
    fit = problem.fit.functional
    if type(fit) is not SquaredDistance or not isinstance(problem.fit.operator, Identity):
        return True
    cells = fit.confidence
    if cells is None:
        return False
    for axis in range(2, cells.ndim):
        side = min(_CELL, cells.shape[axis])
        cells = cells.unfold(axis, side, side).sum(-1)
    return not cells.all()


def _varies_widely(penalty: Penalty) -> bool:
    weights = penalty.weight.detach().flatten(2)
    return weights.shape[2] > 1 and bool((weights.amax(2) > _UNEVEN * weights.mean(2)).any())


class Tail:
    """Estimates the RMS distance from each image of a sequence to that sequence's limit.

    With `by_block`, each part of a `(B, C, *size)` image has its own series, so that one slow
    region, such as a wide hole, is not hidden by many quick ones. With `rows`, only those are read.

    A signal's quick modes may all die within one interval, while a jump still drifts at an even
    pace. So for one that `may_drift`, the larger of the last two estimates counts, and twice over.
    """

    def __init__(
        self,
        first: Tensor,
        *,
        by_block: bool = False,
        may_drift: bool = False,
        rows: slice | None = None,
    ) -> None:
        self._recent: deque[np.ndarray] = deque(maxlen=1 + may_drift)
        self._caution = 1 + may_drift
        self._part = (...,) if rows is None else (..., rows, slice(None))
        self._last = first.detach()[self._part].clone(memory_format=torch.contiguous_format)
        self._distance, self._seen = np.zeros(1), 0
        self._pending: list[tuple[Tensor, float]] = []
        self._by_block, self._ratio = by_block, np.zeros(1)
        self._blocks = [max(1, size // _BLOCK) if by_block else 1 for size in first.shape[2:]]

    def note(self, current: Tensor, share: float = 1.0) -> None:
        """Take the next member, after `share` of an interval. Nothing is read from the device."""
        current = current.detach()[self._part]
        self._pending.append((self._norms(self._last.sub_(current)), share))
        self._last.copy_(current)

    def estimate(self) -> np.ndarray:
        """The distance from the last member that was noted."""
        norms, shares = zip(*self._pending, strict=True)
        self._pending = []
        for norm, share in zip(on_host(torch.stack(norms)), shares, strict=True):
            distance = norm / share
            ratio: np.ndarray | float = _RATIOS[1]
            if self._seen >= 2:  # the first interval starts at zero, so it is no part of the series
                floor = _RATIOS[0] if self._seen > 2 else _FIRST_RATIO
                ratio = np.minimum(
                    np.maximum(distance / (self._distance + 1e-300), floor), _RATIOS[1]
                )
                if self._by_block:  # one short move may lie between a fast mode and a slow one
                    ratio, self._ratio = np.maximum(ratio, (ratio + self._ratio) / 2), ratio
            self._distance, self._seen = distance, self._seen + 1
            self._recent.append(np.sqrt(np.square(distance * ratio / (1 - ratio)).mean(1)))
        return self._caution * reduce(np.maximum, self._recent)

    def update(self, current: Tensor, share: float = 1.0) -> np.ndarray:
        self.note(current, share)
        return self.estimate()

    def _norms(self, change: Tensor) -> Tensor:
        """The RMS of each block: `(B, blocks)`."""
        if math.prod(self._blocks) == 1:
            norms = torch.linalg.vector_norm(as_real(change).flatten(1), dim=1, keepdim=True)
            return norms / math.sqrt(change[0].numel())
        squares = abs2(change)
        for axis, count in enumerate(self._blocks, 2):  # MPS pools only whole numbers of samples
            length = squares.shape[axis]
            step = length // count
            squares = squares.unfold(axis, length - step * (count - 1), step).mean(-1)
        return squares.mean(1).flatten(1).sqrt()
