"""Deblurring into a cartoon and a texture."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch

from torchtv.calls.job import Job, Outcome
from torchtv.functionals import HalfSquaredVariation
from torchtv.models.decomposing import OSV_SHARE, with_texture
from torchtv.models.regularizers import checked_parameter
from torchtv.problem import Problem
from torchtv.weights.iterative.refinement import DualNorm

_LEAST_NOISE = 1e-3  # of the image's range
_TEXTURE_PER_NOISE = 10.0  # about three steps then reach the noise's level


@dataclass(frozen=True)
class Jung(DualNorm):
    """Algorithm 4.2 of Jung, Resmerita and Vese, for `decompose` with a psf.

    Each step minimises ½‖psf ∗ (u + v) − y‖² + `DualNorm`'s penalty on u + texture · ½‖v‖² in H⁻¹,
    and then adds its residual to y. `steps=1` is the one-step model.

    Args:
        weight: That of `DualNorm`. By default it makes the split about that of `OSV()`.
        steps: How many to take. By default they stop once the residual is as small as the noise.
        length: That of `DualNorm`. It is the unit of the texture's norm too, which is
            Σ (|∇p|² + p² / length²) for Δp = v. With 1, both norms are the paper's.
        texture: The paper's μ; larger leaves less texture. By default it follows the noise.
    """

    takes_strength = True
    texture: Any = None

    def problem(self, job: Job, weight: Any) -> Problem:
        problem = super().problem(job, weight)
        texture = checked_parameter(problem, self.texture, "texture", positive=True)
        if texture[0].numel() != 1:
            raise ValueError("texture is a number or one for each image, not a map")
        return with_texture(
            problem, texture, problem.penalties[0].holding(HalfSquaredVariation).length
        )

    def solve(self, job: Job) -> Outcome:
        with torch.no_grad():
            problem = super().problem(job, 1.0)
            scale = problem.scale()
            norm = problem.penalties[0].holding(HalfSquaredVariation).typical
            sigma = torch.maximum(job.sigma(), _LEAST_NOISE * scale)
        texture = _TEXTURE_PER_NOISE * sigma / scale if self.texture is None else self.texture
        weight, strength = self.weight, job.options.strength
        if weight is not None and strength != 1:
            raise ValueError("strength scales the default weight, so give Jung none")
        if weight is None:
            factor = checked_parameter(problem, texture, "texture").flatten(1)[:, 0]
            weight = strength * factor * OSV_SHARE * scale / norm.clamp_min(1e-6 * scale)
        settled = dataclasses.replace(self, weight=weight, texture=texture)
        outcome = super(Jung, settled).solve(job.with_options(sigma=sigma))
        return dataclasses.replace(outcome, sigma=sigma)
