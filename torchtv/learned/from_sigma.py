"""A first result with no search, for a network that is being trained or differentiated."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtv._base.tensors import in_transform
from torchtv.calls.job import Job, Outcome, WeightRule
from torchtv.learned.fits import least_squares, mean_curvature
from torchtv.problem import Problem
from torchtv.weights.auto.exact import Exact

_FACTOR, _POWER = 11.0, 2.0  # from `scripts/calibrate_prior.py`
_FAINTEST = 4e-3  # of the range: the model's own errors act as this much noise
_STEPS = 60


@dataclass(frozen=True)
class FromSigma(WeightRule):
    """A weight that is a power of `sigma`, and keeps its gradient; then a fixed number of steps.

    Attributes:
        found: The estimate, where the call gives no `sigma`.
        scale: The whole image's range, where the job is a tile.
    """

    reads_data, is_local = False, True

    found: Tensor | None = None
    scale: float | None = None

    def choose(self, job: Job) -> "FromSigma":
        is_open = self.found is job.options.sigma is None and not job.exact_without_sigma
        return replace(self, found=job.sigma()) if is_open else self

    def level(self, job: Job) -> Tensor:
        """Each image's noise deviation; in a complex one, that of either part."""
        given = self.found if job.options.sigma is None else job.options.sigma
        sigma = torch.as_tensor(given).to(job.data.real).flatten().expand(len(job.data))
        return sigma / (1 + job.data.is_complex()) ** 0.5

    def solve(self, job: Job) -> Outcome:
        if job.is_noise_free:
            problem = Exact().problem(job)
        else:
            problem = job.problem(1.0)
            problem = problem.replace(weight=self._weight(job, problem))
        steps = _STEPS if job.options.max_iter is None else job.options.max_iter
        gradient = "unrolled" if in_transform() else "checkpoint"
        return Outcome(
            job.solve(problem, tol=0, max_iter=steps, gradient=gradient), None, self.found
        )

    def _weight(self, job: Job, problem: Problem) -> Tensor:
        x, sigma = problem.start, self.level(job)
        scale = problem.scale() if self.scale is None else torch.full_like(sigma, self.scale)
        if job.options.noise == "poisson":  # that fit is a square over the signal
            sigma = sigma / job.data.flatten(1).mean(1).sqrt()
        curvature = mean_curvature(least_squares(problem.fit, x, torch.ones_like(scale)), x)
        noise = (sigma / (scale * curvature.sqrt())).clamp_min(_FAINTEST)
        return _FACTOR * noise**_POWER * scale * curvature * x.shape[1] ** 0.5
