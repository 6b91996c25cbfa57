"""The automatic weight of a CT scan, in closed form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchtv.calls.job import Job
from torchtv.weights.base import Automatic, Choice

FACTOR, FLOOR, SPARSITY = 1.97, 0.0015, 0.52
"""From `scripts/calibrate_ct.py`."""


def scan_weight(
    noise: float,
    views: int,
    detectors: int,
    constants: Sequence[float] = (FACTOR, FLOOR, SPARSITY),
) -> float:
    """The weight for this noise. Both are shares of the sinogram's peak.

    Back-projected noise grows as √views. Pixels are not the object, and what they miss counts as
    a floor under the noise. With few views, less smoothing keeps more of what they hardly see.
    """
    factor, floor, sparsity = constants
    density = views / (views + detectors)
    return factor * math.hypot(noise, floor) * math.sqrt(views) * density**sparsity


@dataclass(frozen=True)
class ScanWeight(Automatic):
    """The weight that served best on simulated scans of this noise and size.

    A search would take ten solves, and real scans, which no image fits exactly, mislead it.
    """

    peak: float = 1.0

    def choose(self, job: Job) -> Choice:
        sigma, peak = job.sigma(), self.peak or 1.0
        factor = scan_weight(float(sigma) / peak, job.data.shape[-2], job.data.shape[-1])
        return Choice(sigma.new_full((1,), self.peak * factor), sigma)
