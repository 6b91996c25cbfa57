"""What a result would lose by being stored in integers."""

from typing import NamedTuple

import numpy as np

from torchtv.io.metadata import Metadata
from torchtv.io.pixels.levels import RUN, level_range, runs

_TOLERATED = 0.01  # of the sum


class Loss(NamedTuple):
    """Sums over the samples, in levels. Those of an image's tiles add up."""

    magnitude: float = 0.0
    rounded: float = 0.0
    clipped: float = 0.0
    count: float = 0.0  # type: ignore[assignment]
    below: float = 0.0
    above: float = 0.0

    @property
    def change(self) -> float:
        """As a share of the sum. What is clipped at one end does not make up for the other."""
        return (abs(self.rounded) + self.clipped) / (self.magnitude or 1)

    def matters(self, metadata: Metadata) -> bool:
        """In physical units one clipped peak does, for a star's flux is little beside the sky's."""
        return self.change > _TOLERATED or (metadata.calibration is not None and self.above > 0)

    def describe(self, metadata: Metadata) -> str:
        share = (self.below + self.above) / self.count
        clipping = f"clipping {100 * share:.2g}% of the samples".replace("1e+02", "100")
        if self.change <= _TOLERATED:
            count = f"{self.above:,.0f} sample{'s' * (self.above > 1)}"
            return f"{metadata.bit_depth}-bit integers clip the result's peaks, at {count}"
        return (
            f"{metadata.bit_depth}-bit integers change the result's sum by "
            f"{self.change:.1%}, {clipping if share else 'through rounding'}"
        )


def loss_of(values: np.ndarray, metadata: Metadata) -> Loss:
    """What `to_samples` would change. Missing samples do not count."""
    if metadata.dtype.kind not in "ui" or values.dtype.kind != "f":
        return Loss()
    if values.size > RUN:
        parts = [loss_of(run, metadata) for run in runs(values)]
        return Loss(*map(sum, zip(*parts, strict=True)))
    is_known = np.isfinite(values)
    if metadata.nodata is not None:
        is_known &= values != metadata.nodata
    known = values if is_known.all() else values[is_known]
    levels = metadata.to_levels(known)
    low, high = map(float, level_range(metadata.dtype, metadata.bit_depth))
    below, above = levels[levels < low - 0.5], levels[levels > high + 0.5]
    rounding = np.rint(levels) - levels
    return Loss(
        float(np.abs(known).sum(dtype=float)) * abs(metadata.levels_per_unit),
        float(rounding.sum(dtype=float)),
        float((low - below).sum(dtype=float) + (above - high).sum(dtype=float)),
        known.size,
        below.size,
        above.size,
    )
