"""How the automatic weight of Poisson denoising varies over an image.

The best smoothing grows with the noise, as √brightness. The Poisson fit loosens as the brightness
itself, so one weight for all pixels would smooth the bright parts too much and the dark too little.
"""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import per_image, tiny
from torchtv.calls.job import Job
from torchtv.operators import Blur
from torchtv.problem import Problem, broadcast_parameter

_WIDTH = 2.5  # pixels, over which brightness is averaged
_DARKEST = 0.1  # of the mean brightness, added to all so that black gets a finite weight


def following_brightness(job: Job) -> Job:
    """The job, with any weight standing for the weight at each image's mean brightness."""
    mean = job.data.detach().real.flatten(1).mean(1)

    def model(data: Tensor, weight: Any, **keywords: Any) -> Problem:
        local = _smoothed(data.detach().real.mean(1, keepdim=True)).clamp_min(0)
        relative = local / per_image(mean, local).clamp_min(tiny(local))
        shape = ((1 + _DARKEST) / (relative + _DARKEST)).sqrt()
        return job.model(
            data, weight=broadcast_parameter(weight, data, "weight") * shape, **keywords
        )

    return dataclasses.replace(job, model=model)


def _smoothed(image: Tensor) -> Tensor:
    taps = (-0.5 * (torch.arange(-7, 8, device=image.device) / _WIDTH).square()).exp()
    along_last = Blur(taps / taps.sum(), "reflect", ndim=1)
    for axis in range(2, image.ndim):
        image = along_last(image.transpose(axis, -1)).transpose(axis, -1)
    return image
