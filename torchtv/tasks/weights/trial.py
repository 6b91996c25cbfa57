"""Quick solves of a job at trial weights."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import abs2, image_sum, per_image, probe
from torchtv.problem import Problem
from torchtv.solvers import driver
from torchtv.solvers.registry import default_solver
from torchtv.tasks.job import Job

QUICK = driver.Settings(tol=4e-3, max_iter=150, warn=False)
# An early stop leaves noise behind, which a larger weight would seem to cure.
DENOISING = driver.Settings(tol=1e-3, max_iter=400, warn=False)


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
        if job.name == "restore":  # an operator such as a mask measures nothing at some samples
            known = known * (echo != 0)
        gain = (image_sum(abs2(echo) * known) / image_sum(known).clamp_min(1)).sqrt()
        return cls(job, problem, known, image, gain)

    @property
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
        """The data's standard deviation."""
        return self.mean(abs2(self.data - per_image(self.mean(self.data), self.data))).sqrt()

    def white(self, sigma: Tensor) -> Tensor:
        """Noise of ±sigma for the data, with the same signs in each image."""
        return per_image(sigma, self.data) * probe(self.data[:1]).sgn()

    def predict(self, data: Tensor, weight: Tensor, series: str = "data") -> Tensor:
        """A u for the solution u from other `data`. Solves of one `series` start from the last."""
        data = torch.where(self.job.data.isnan(), torch.nan, data)
        problem = dataclasses.replace(self.job, data=data).problem(weight)
        settings = DENOISING if problem.is_denoising else QUICK
        state = driver.solve(
            default_solver(problem), problem, settings, self.states.get(series)
        ).state
        if not problem.is_denoising:  # its accelerated schedule gains nothing from a warm start
            self.states[series] = state
        return problem.fit.operator(problem.within_bounds(state.x))

    def respond(self, weight: Tensor, data: Tensor, moved: Tensor) -> tuple[Tensor, Tensor]:
        """The prediction from `data`, and how it changes when the data is `moved`."""
        prediction = self.predict(data, weight)
        return prediction, self.predict(moved, weight, "moved") - prediction
