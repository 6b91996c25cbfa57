"""The automatic weight of `combine`.

It is that for denoising the frames' aligned mean, restated for their number and the finer grid.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchtv import models
from torchtv._base.tensors import as_tensor
from torchtv.calls.job import Job
from torchtv.calls.options import Options
from torchtv.frames.filters import box_mean
from torchtv.frames.merge import Merged
from torchtv.models.regularizers import resolve_regularizer
from torchtv.weights.auto.filling import mean_slope
from torchtv.weights.base import Automatic, Choice
from torchtv.weights.registry import RULES

SHARE, FLOOR = 0.1, 0.1
"""Behind a blur: the least factor on the denoising weight, and the least weight in units of the
mean's noise. From `scripts/calibrate_frames.py`."""

_UNEVEN = 3.0  # more than this over the median gains nothing, and slows the solver


@dataclass(frozen=True)
class ForMerged(Automatic):
    """For samples of frames of this `shape`. `is_blurred` if more than noise is to be undone."""

    merged: Merged
    zoom: float
    shape: tuple[int, ...]
    is_blurred: bool

    @torch.no_grad()
    def choose(self, job: Job) -> Choice:
        mean, weights = self.merged.coarsened(self.zoom, self.shape)
        sigma, given = job.sigma(), job.options
        count = box_mean(weights.mean(0), 2).clamp_min(0.1 * weights.mean())
        options = Options(
            sigma=None if given.sigma is None else sigma / count.mean().sqrt(),
            regularizer=given.regularizer,
            mu=given.mu,
            spacing=given.spacing,
        )
        denoising = Job(mean[None], models.denoising, options, period=(1, 1), blurs_only=True)
        choice = RULES["auto"]().choose(denoising)
        assert isinstance(choice, Choice)
        settings = choice.settings(denoising)
        keywords = {name: settings[name] for name in settings.keys() & {"regularizer", "mu"}}
        regularizer = resolve_regularizer(given.regularizer, given.mu, len(mean))
        weight = as_tensor(settings["weight"], "weight").to(mean)
        weight = count * weight.reshape(*weight.shape, *[1] * (4 - weight.ndim))
        if self.is_blurred:
            level = sigma * (len(mean) * count).sqrt() if regularizer.degree == 1 else 1
            # Where the mean's finest detail is all noise, there is nothing to sharpen.
            detail = mean.diff().square().mean() / 2 * count.mean()
            noisiness = float((sigma**2 / detail).nan_to_num(1).clamp_max(1))
            share = noisiness + SHARE * (1 - noisiness)
            weight = share * weight.minimum(_UNEVEN * weight.median()) + FLOOR * level
        weight = functional.interpolate(weight, job.data.shape[2:], mode="bilinear")
        weight = weight * self.zoom ** (regularizer.degree - 2)
        if (delta := getattr(own := keywords.get("regularizer"), "delta", None)) is not None:
            if self.is_blurred:  # under faint noise any δ denoises, but a larger one rounds edges
                delta = min(delta, float(mean_slope(mean[None])))
            keywords["regularizer"] = dataclasses.replace(own, delta=delta / self.zoom)  # type: ignore[type-var]
        return _Map(weight.mean().reshape(1), sigma, weight, keywords=keywords)


@dataclass(frozen=True)
class _Map(Choice):
    map: Tensor

    def settings(self, job: Job) -> dict[str, object]:
        fits = self.map.shape[2:] == job.data.shape[2:]  # as `info.rule`, it may meet other frames
        return super().settings(job) | ({"weight": self.map.to(job.data)} if fits else {})
