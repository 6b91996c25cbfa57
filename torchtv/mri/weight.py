"""The weight for Cartesian k-space, whose noise can be measured: it needs no search."""

import statistics
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, image_sum
from torchtv.calls.job import Job
from torchtv.operators import Gradient
from torchtv.weights.base import Automatic, Choice

FACTOR, NOISE_POWER, SHARE_POWER = 1.42, 0.37, 0.70
"""From `scripts/calibrate_mri.py`."""

_LEAST_NOISE = 5e-3  # of the signal: what was not sampled needs some weight to be filled in


@dataclass(frozen=True)
class FromNoise(Automatic):
    """A power law in the noise over the signal, and in the share of k-space that was measured.

    Attributes:
        maps: The coils', `(B, coils, ...)`; None for one even coil.
    """

    takes_one_image = False
    maps: Tensor | None

    @torch.no_grad()
    def choose(self, job: Job) -> Choice:
        unit, noise, share = self.measures(job)
        weight = FACTOR * unit * noise**NOISE_POWER * share**SHARE_POWER
        return Choice(weight, job.sigma())

    def measures(self, job: Job) -> tuple[Tensor, Tensor, Tensor]:
        """The noise in the weight's units, the noise over the signal, and the share measured."""
        pixels, gain = job.data[0, 0].numel(), torch.ones(())
        if self.maps is not None:  # where the coils see anything
            squares = abs2(self.maps.to(job.data)).sum(1)
            gain = (image_sum(squares) / image_sum(squares > 0)).sqrt()
        signal = (image_sum(abs2(job.data)) / pixels).sqrt()
        sigma = job.sigma().maximum(_LEAST_NOISE * signal)
        length = statistics.geometric_mean(Gradient(job.options.ndim, job.options.spacing).spacing)
        return sigma * gain * length, sigma / signal, image_sum((job.data != 0).any(1)) / pixels
