"""Minimise a function of the weight for each image of a batch, in few evaluations."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

MOST_TRIALS = 10
STEP = math.log(1.8)


def least(risk: Callable[[Tensor], Tensor], first: Tensor) -> Tensor:
    """The `(B,)` weights of least `risk`, searched for on a log scale around `first`.

    Each image walks downhill until the risk rises again, and ends at the vertex of a parabola
    through its lowest trial and those on either side. No image's trials depend on another's.
    """
    trials: list[dict[float, float]] = [{} for _ in first]
    for _ in range(MOST_TRIALS):
        wanted = [_next_offset(own) for own in trials]
        if all(offset is None for offset in wanted):
            break
        values = risk(first * first.new_tensor([offset or 0.0 for offset in wanted]).exp())
        for own, offset, value in zip(trials, wanted, values.tolist(), strict=True):
            if offset is not None:
                own[offset] = value
    return first * first.new_tensor([_vertex(own) for own in trials]).exp()


def _lowest(trials: dict[float, float]) -> tuple[float | None, float, float | None]:
    """The offset of the least risk, between its neighbours. Of equals, the nearest to 0 wins."""
    best = min(trials, key=lambda offset: (trials[offset], abs(offset)))
    below = max((offset for offset in trials if offset < best), default=None)
    above = min((offset for offset in trials if offset > best), default=None)
    return below, best, above


def _next_offset(trials: dict[float, float]) -> float | None:
    if not trials:
        return 0.0
    below, best, above = _lowest(trials)
    stride = max(STEP, abs(best) / 2)
    if above is None:
        return best + stride
    if below is None:
        return best - stride
    farthest = below if best - below > above - best else above
    return (best + farthest) / 2 if abs(farthest - best) > 1.6 * STEP else None


def _vertex(trials: dict[float, float]) -> float:
    below, best, above = _lowest(trials)
    if below is None or above is None:
        return best
    left = (trials[below] - trials[best]) / (best - below)
    right = (trials[above] - trials[best]) / (above - best)
    if not 0 < left + right < math.inf:
        return best
    return (below + best) / 2 + (above - below) / 2 * left / (left + right)
