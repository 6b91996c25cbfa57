"""When to look at the error, and how it is estimated.

Checks are spaced geometrically. Whether the error falls like a power of the step count or faster,
the distances travelled between checks then shrink at least geometrically, and the distance still
to go is the tail of that series. This needs nothing from the solver, and measures what `tol`
promises: the distance to the limit, in the result alone.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

_GROWTH = 1.3
# The ratio of successive distances is believed only within this range. The floor allows for a slow
# mode hidden under a fast one; the ceiling lets an iterate that only jitters stop.
_RATIOS = (0.55, 0.95)


def checks(first: int, last: int, tol: float = 1e-3) -> Iterator[tuple[int, float]]:
    """Each interval's number of steps up to `last`, and the share of a full interval that it is."""
    # Early checks cannot pass a tight `tol`, and each costs about as much as a step.
    done, ahead = 0, round(first * min(max(1e-3 / tol, 1) ** 0.4, 3))
    while done < last:
        end = min(ahead, last)
        yield end - done, math.log(end / done, _GROWTH) if done else 1.0
        done, ahead = ahead, max(ahead + 1, round(ahead * _GROWTH))


class Tail:
    """Estimates the RMS distance from each image of a sequence to that sequence's limit."""

    def __init__(self, first: Tensor) -> None:
        self._last = first.detach().clone(memory_format=torch.contiguous_format)
        self._distances: list[np.ndarray] = []

    def update(self, current: Tensor, share: float = 1.0) -> np.ndarray:
        """Take the next member, after `share` of an interval. Reads from the device."""
        change = self._last.sub_(current.detach()).flatten(1)
        length = torch.linalg.vector_norm(change, dim=1).tolist()
        self._last.copy_(current.detach())
        distance = np.array(length) / (math.sqrt(change.shape[1]) * share)
        self._distances.append(distance)
        # The first interval starts at zero, so it is no part of the series.
        if len(self._distances) < 3:
            return distance * _RATIOS[1] / (1 - _RATIOS[1])
        ratio = np.clip(distance / np.maximum(self._distances[-2], 1e-300), *_RATIOS)
        return distance * ratio / (1 - ratio)
