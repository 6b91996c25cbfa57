"""The rules that choose nothing."""

from dataclasses import dataclass
from typing import Any

from torchtv.tasks.job import Job, Outcome


class WeightRule:
    """A way to settle how much to smooth."""

    def solve(self, job: Job) -> Outcome:
        raise NotImplementedError


@dataclass(frozen=True)
class Fixed(WeightRule):
    """A number, one for each image, or a map."""

    weight: Any

    def solve(self, job: Job) -> Outcome:
        problem = job.problem(self.weight)
        weight = problem.penalties[0].functional.weight.detach()  # type: ignore[attr-defined]
        weight = weight.expand(len(job.data), *weight.shape[1:])
        return Outcome(job.solve(problem), weight.flatten() if weight[0].numel() == 1 else weight)


class Constrained(WeightRule):
    """The least R within the call's `radius`."""

    def solve(self, job: Job) -> Outcome:
        return Outcome(job.solve(job.problem(1.0)), None)
