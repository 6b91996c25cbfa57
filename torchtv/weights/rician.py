"""The automatic weight for magnitudes is that for Gaussian noise.

Under total variation the two minimisers have nearly the same level lines: the Rician data term
only gives each its true height.
"""

from dataclasses import dataclass

from torchtv.calls.job import Job, WeightRule
from torchtv.calls.magnitudes import as_gaussian
from torchtv.weights.base import Automatic, Choice


@dataclass(frozen=True)
class ForMagnitudes(Automatic):
    gaussian: WeightRule

    def choose(self, job: Job) -> WeightRule:
        found = self.gaussian.choose(as_gaussian(job))
        if not isinstance(found, Choice):  # exact samples have no floor
            return found
        return _Chosen(found.weight, job.sigma(), found)


@dataclass(frozen=True)
class _Chosen(Choice):
    gaussian: Choice

    @property
    def block(self) -> int:  # type: ignore[override]
        return self.gaussian.block

    def settings(self, job: Job) -> dict[str, object]:
        return self.gaussian.settings(as_gaussian(job))
