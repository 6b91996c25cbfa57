"""The automatic rule for samples that have no noise: keep them, and fill in the rest."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.ranges import clipped, robust_range
from torchtv._base.tensors import readable
from torchtv._base.warnings import DataWarning, warn
from torchtv.calls.batches import of_image
from torchtv.calls.job import Job, Outcome, WeightRule
from torchtv.operators import Mask, Mosaic
from torchtv.problem import Problem
from torchtv.weights.base import Automatic

_UNBALANCED = 1.6  # one channel's detail over another's; a photograph stays under it


class Exact(WeightRule):
    """The least R among the images that keep every known sample."""

    is_local, reads_data, takes_strength = True, False, True

    def model(self) -> dict[str, object]:
        """The keywords that this rule sets."""
        return {}

    def problem(self, job: Job) -> Problem:
        confidence = job.options.confidence
        exact: Tensor | float = math.inf
        if confidence is not None:  # zeros stay, and so do bad values for the model to refuse
            confidence = torch.as_tensor(confidence).detach().float()
            exact = torch.where(confidence > 0, math.inf, confidence)
        return job.problem(1.0, confidence=exact, noise="gaussian", **self.model())

    def solve(self, job: Job) -> Outcome:
        if job.options.strength != 1:
            warn("strength has no effect, since with no sigma the samples are kept", DataWarning)
        solution = job.solve(self.problem(job))
        zeros = job.data.real.new_zeros(len(job.data))
        extras = {"rule": self, "bending": self.model().get("bending")}
        return Outcome(solution, zeros, zeros, extras, self.model())


@dataclass(frozen=True)
class Balancing(Automatic):
    """The automatic rule for a mosaic's exact samples."""

    takes_one_image, reads_data = False, False
    sensor: Mosaic

    def choose(self, job: Job) -> Exact:
        return Balanced.where_needed(job, self.sensor) or Exact()


@dataclass(frozen=True)
class Balanced(Exact):
    """`Exact` for a mosaic whose channels are first brought to one scale.

    Demosaicking takes the channels' detail to be equal. In a narrow band, or before white balance,
    it is only proportional, and the bright channel would leak into the dim ones.

    Attributes:
        scales: `(B, C, 1, 1)`.
    """

    sensor: Mosaic
    scales: Tensor

    @classmethod
    def where_needed(cls, job: Job, sensor: Mosaic) -> "Balanced | None":
        """This rule, if the caller has left the model free and the channels are far apart."""
        given, data = job.options, job.data.detach()
        is_free = given.regularizer is given.mu is given.bounds is job.psf is None
        if not (
            is_free
            and readable(data)
            and job.is_noise_free
            and sensor.selects
            and data.shape[1] == 1
        ):
            return None
        period = sensor.sensitivities.shape[-2:]
        if data.numel() == 0 or any(n < 4 * p for n, p in zip(data.shape[2:], period, strict=True)):
            return None
        ordinary = clipped(data, *robust_range(data)) == data
        ordinary = ordinary if job.known is None else ordinary & job.known
        detail = _detail(data.where(ordinary, torch.nan), sensor)
        scales = detail / detail.amax(1, keepdim=True).clamp_min(torch.finfo(detail.dtype).tiny)
        least = scales.amin(1, keepdim=True)
        apart = (least > 0) & (least < 1 / _UNBALANCED)
        return cls(sensor, torch.where(apart, scales, 1)[..., None, None]) if apart.any() else None

    def for_image(self, job: Job, index: int) -> "Balanced":
        return Balanced(self.sensor, of_image(self.scales, "weight", job, index))

    def problem(self, job: Job) -> Problem:
        scales = self.scales.to(job.data.real)
        own = self.sensor(scales.expand(-1, -1, *job.data.shape[2:]))
        problem = super().problem(dataclasses.replace(job, data=job.data / own))
        return dataclasses.replace(problem, output=Mask(scales) @ problem.output)


def _detail(mosaic: Tensor, sensor: Mosaic) -> Tensor:
    """`(B, C)`: the mean difference between each channel's samples that lie one period apart."""
    passed = sensor.sensitivities.detach().to(mosaic.real).ne(0).to(mosaic.real)
    height, width = passed.shape[-2:]
    rows, columns = mosaic.shape[2] // height, mosaic.shape[3] // width
    cells = mosaic[:, 0, : rows * height, : columns * width].reshape(
        -1, rows, height, columns, width
    )
    steps = sum(cells.diff(dim=axis).abs().nanmean((1, 3)).nan_to_num(0) for axis in (1, 3))
    return torch.einsum("bij,cij->bc", steps, passed) / passed.sum((1, 2)).clamp_min(1)
