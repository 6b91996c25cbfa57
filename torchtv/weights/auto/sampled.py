"""The automatic weight of `resample` and `zoom`.

A risk estimate sees the error at the samples only, and here most of it lies between them. So the
weight and the bending follow power laws, fitted to the error itself on training photographs.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.ranges import clipped, robust_range
from torchtv._base.tensors import abs2, image_sum, probe, tiny
from torchtv.calls.job import Job
from torchtv.calls.options import Options
from torchtv.operators import Gradient
from torchtv.problem import Problem
from torchtv.weights.auto.trust import without_hot_pixels
from torchtv.weights.base import Automatic, Choice

EXPONENTS = (
    (-0.71, 0.46, 0.25, 0.48, 0.45, -0.25),
    (-4.1, 0.59, 0.03, 0.67, 0.0, -0.28),
)
"""Of weight / sigma and of the bending, by each trait. From `scripts/calibrate_sampling.py`."""

_NOISE_RANGE = (0.02, 8.0)  # over the mean slope; a model's own error acts as the least noise
_DENSITY_RANGE = (0.05, 16.0)


@dataclass(frozen=True)
class Sampled(Automatic):
    """Predict the weight and, unless the caller gave one, the bending. Then solve once."""

    chooses_bending: bool

    @torch.no_grad()
    def choose(self, job: Job) -> Choice:
        job = without_hot_pixels(job)[0] if job.is_image else job
        sigma = job.sigma()
        weight, bending = self.laws(job, sigma)
        chosen = {"bending": bending} if self.chooses_bending else {}
        return (_PastHotPixels if job.is_image else Choice)(weight, sigma, keywords=dict(chosen))

    def laws(self, job: Job, sigma: Tensor) -> tuple[Tensor, Tensor]:
        weight, bending = predict(job.problem(1.0), sigma, sigma.new_tensor(EXPONENTS))
        return weight * math.prod(Gradient(2, job.options.spacing).spacing) ** 0.5, bending


class _PastHotPixels(Choice):
    def settings(self, job: Job) -> dict[str, object]:
        return super().settings(job) | without_hot_pixels(job)[1]


def sampled_rule(options: Options, bending: object) -> Sampled | None:
    """This rule, where it was calibrated."""
    plain = options.regularizer is options.radius is None
    return Sampled(bending is None) if plain and options.noise in ("gaussian", "rician") else None


def predict(problem: Problem, sigma: Tensor, exponents: Tensor) -> tuple[Tensor, Tensor]:
    """Each image's weight and bending."""
    image = problem.output(problem.start)
    image = clipped(image, *robust_range(image))
    steps = [image.diff(dim=axis).abs().flatten(1) for axis in (2, 3)]
    slope = torch.cat([*steps, torch.zeros_like(sigma)[:, None]], 1).mean(1)
    level = torch.hypot(sigma, _NOISE_RANGE[0] * slope)
    noise = (level / slope.clamp_min(tiny(slope))).clamp(*_NOISE_RANGE).log()

    fit = problem.distance
    trust = torch.ones_like(fit.target.real)
    if fit.confidence is not None:
        trust = trust * fit.confidence.nan_to_num(posinf=1.0).square()
    count = image_sum(trust > 0)
    density = (count / image[0].numel()).clamp(*_DENSITY_RANGE).log()
    # The share of white noise's power that reaches the samples measures the blur.
    passed = abs2(problem.fit.operator(probe(problem.start[:1]).expand_as(problem.start)))
    blur = (image_sum(passed * (trust > 0)) / count).clamp(1e-3, 1).log()

    channels = torch.full_like(noise, math.log(min(image.shape[1], 4)))
    traits = torch.stack([torch.ones_like(noise), noise, density, blur, channels, noise * blur])
    weight, bending = (exponents @ traits).exp() * image_sum(trust) / count
    return weight * level, bending
