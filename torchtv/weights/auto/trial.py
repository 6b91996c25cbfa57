"""Quick solves of a job at trial weights."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchtv._range import clipped, robust_range
from torchtv._tensors import abs2, image_sum, per_image, probe
from torchtv.calls.job import Job
from torchtv.noise.model import random_signs
from torchtv.problem import Problem
from torchtv.solvers import driver
from torchtv.solvers.registry import quickest_solver

QUICK = driver.Settings(tol=4e-3, max_iter=150, warn=False)
# An early stop leaves noise behind, which a larger weight would seem to cure.
DENOISING = driver.Settings(tol=1e-3, max_iter=400, warn=False)
MEASURED = driver.Settings(tol=1e-5, max_iter=16, warn=False)


@dataclass(frozen=True)
class Trial:
    """A job to try weights on, whatever the call's own solver and settings.

    Attributes:
        problem: The job's problem at weight 1.
        known: 1 for the samples to score and 0 for the rest, in the shape of a prediction.
        image: An unknown that holds white noise of unit variance.
        gain: The RMS of its prediction, for each image; for a blur, the kernel's ℓ2 norm.
    """

    job: Job
    problem: Problem
    known: Tensor
    image: Tensor
    gain: Tensor
    is_peaked: bool = False
    states: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, job: Job) -> "Trial":
        problem = job.problem(1.0)
        fit: Any = problem.fit.functional
        result = problem.output(problem.start)
        image = problem.output.adjoint(probe(result[:1]).expand(result.shape))
        echo = problem.fit.operator(image)
        known = torch.ones_like(fit.target.real)
        if fit.confidence is not None:
            known = known * (fit.confidence > 0)
        if not job.is_image:  # an operator such as a mask measures nothing at some samples
            known = known * (echo != 0)
        gain = (image_sum(abs2(echo) * known) / image_sum(known).clamp_min(1)).sqrt()
        return cls(job, problem, known, image, gain)

    @cached_property
    def data(self) -> Tensor:
        """The job's data, with 0 where it is missing."""
        return self.job.data.nan_to_num()

    def within(self, marked: Tensor) -> "Trial":
        """The same trial, scored on the marked samples only."""
        return dataclasses.replace(self, known=self.known * marked)

    def mean(self, values: Tensor) -> Tensor:
        """Each image's mean over the scored samples."""
        return image_sum(values * self.known) / image_sum(self.known).clamp_min(1)

    def contrast(self) -> Tensor:
        """The data's standard deviation, whatever extreme samples it has."""
        data = clipped(self.data, *robust_range(self.data))
        return self.mean(abs2(data - per_image(self.mean(data), data))).sqrt()

    def white(self, sigma: Tensor) -> Tensor:
        """Noise of ±sigma for the data, with the same signs in each image."""
        return per_image(sigma, self.data) * random_signs(self.data)

    def predict(self, data: Tensor, weight: Tensor, series: str = "data") -> Tensor:
        """A u for the solution u from other `data`. Solves of one `series` start from the last."""
        if self.job.options.noise == "poisson":
            data = data.clamp_min(0)
        return self._solve(torch.where(self.job.data.isnan(), torch.nan, data), weight, series)

    def respond(self, weights: Tensor, data: Tensor, moved: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each of `(K, B)` weights, the prediction from `data` and its change when `moved`."""
        options = self.job.options
        alike = isinstance(options.regularizer, str | None) and not isinstance(options.mu, Tensor)
        if alike and self.problem.is_denoising:  # so quick that the calls would cost the most
            inputs = torch.stack([data, moved] * len(weights)).flatten(0, 1)
            found = self._solve(inputs, weights.repeat_interleave(2, 0).flatten(), "stacked")
            pairs = [tuple(pair) for pair in found.unflatten(0, (len(weights), 2, -1))]
        else:
            pairs = [(self.predict(data, w), self.predict(moved, w, "moved")) for w in weights]
        return [(prediction, other - prediction) for prediction, other in pairs]

    def _solve(self, data: Tensor, weight: Tensor, series: str) -> Tensor:
        problem = dataclasses.replace(self.job, data=data).problem(weight)
        if self.is_peaked:  # its peaks are not scored, so they need no stages of their own
            problem = dataclasses.replace(problem, span=problem.scale())
        settings = (
            DENOISING if self.job.is_denoising and self.job.options.noise == "gaussian" else QUICK
        )
        if not self.job.is_image:  # equal counts of steps leave errors that cancel in a difference
            settings = MEASURED
        solution = driver.solve(
            quickest_solver(problem), problem, settings, self.states.get(series)
        )
        if not problem.is_denoising:  # its accelerated schedule gains nothing from a warm start
            self.states[series] = solution.state
        return problem.fit.operator(problem.within_bounds(solution.state.x))


def as_images(data: Tensor) -> Tensor:
    """Measurements of any shape as `(B, C, *size)`."""
    return data if 3 <= data.ndim <= 5 else data.reshape(len(data), 1, -1)
