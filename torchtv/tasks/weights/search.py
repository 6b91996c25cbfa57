"""Minimise an estimated error over the weight for each image of a batch, in few evaluations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

Risk = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Takes `(B,)` weights. Gives each image's error up to a constant, and that error's rough size."""

MOST_TRIALS = 10
FINEST = math.log(1.2)
SHALLOW = 0.25  # a parabola is trusted where the error rises by less than this share


def least(risk: Risk, first: Tensor, ratio: float) -> Tensor:
    """The `(B,)` weights of least `risk`, searched for from `first` in steps of about `ratio`.

    Each image walks downhill until its risk rises again, halves any steep or long step beside its
    lowest trial, and ends at the vertex of a parabola. No image's trials depend on another's.
    """
    searches = [_Search(math.log(ratio)) for _ in first]
    for _ in range(MOST_TRIALS):
        wanted = [search.next_offset() for search in searches]
        if all(offset is None for offset in wanted):
            break
        values, sizes = risk(first * first.new_tensor([offset or 0.0 for offset in wanted]).exp())
        results = zip(searches, wanted, values.tolist(), sizes.tolist(), strict=True)
        for search, offset, value, size in results:
            if offset is not None:
                search.values[offset] = math.inf if math.isnan(value) else value
                search.sizes[offset] = size
    return first * first.new_tensor([search.vertex() for search in searches]).exp()


@dataclass
class _Search:
    """One image's trials, by the logarithm of their weight over the first."""

    step: float
    values: dict[float, float] = field(default_factory=dict)
    sizes: dict[float, float] = field(default_factory=dict)

    def lowest(self) -> tuple[float | None, float, float | None]:
        """The best offset, between its neighbours. Of equals, the nearest to 0 wins."""
        best = min(self.values, key=lambda offset: (self.values[offset], abs(offset)))
        below = max((offset for offset in self.values if offset < best), default=None)
        above = min((offset for offset in self.values if offset > best), default=None)
        return below, best, above

    def next_offset(self) -> float | None:
        if not self.values:
            return 0.0
        below, best, above = self.lowest()
        stride = max(self.step, 0.6 * abs(best))
        if above is None:
            return best + stride
        if below is None:
            return best - stride
        for side in sorted((below, above), key=self.values.__getitem__, reverse=True):
            gap, rise = abs(side - best), self.values[side] - self.values[best]
            if gap > 1 or (gap > FINEST and rise > SHALLOW * abs(self.sizes[best])):
                return (best + side) / 2
        return None

    def vertex(self) -> float:
        below, best, above = self.lowest()
        if below is None or above is None:
            return best
        left = (self.values[below] - self.values[best]) / (best - below)
        right = (self.values[above] - self.values[best]) / (above - best)
        if not 0 < left + right < math.inf:
            return best
        return (below + best) / 2 + (above - below) / 2 * left / (left + right)
