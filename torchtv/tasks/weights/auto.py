"""The weight of least expected error."""

import math

import torch

from torchtv.tasks.job import Job, Outcome
from torchtv.tasks.weights.base import WeightRule


class Auto(WeightRule):
    def solve(self, job: Job) -> Outcome:
        if job.exact_without_sigma and job.options.sigma is None:
            solution = job.solve(job.problem(1.0, confidence=math.inf))
            zeros = torch.zeros_like(solution.problem.scale())
            return Outcome(solution, zeros, zeros)
        sigma = job.sigma()
        weight = (0.1 if job.name == "deblur" else 0.7) * sigma
        return Outcome(job.solve(job.problem(weight)), weight, sigma)
