"""The first weight to try, for any operator, regulariser and kind of noise."""

from typing import Any

import torch
from torch import Tensor

from torchtv._base.tensors import image_sum, per_image, tiny
from torchtv.weights.auto.trial import Trial

LEAST_NOISE = 1e-3  # of the data's contrast: an inverse needs some smoothing, even without noise

FACTORS = {"gaussian": 1.8, "poisson": 1.8, "laplace": 0.9, "impulse": 1.0}
"""From `scripts/calibrate.py`, but the last, which is the unit of `impulses.FIRST_WEIGHT`."""


def first_weight(trial: Trial, sigma: Tensor) -> Tensor:
    """`balanced_weight`, corrected as measured: the best weight grows faster than the noise."""
    kind = trial.job.options.noise
    weight = FACTORS[kind] * balanced_weight(trial, sigma)
    if kind not in ("gaussian", "poisson"):
        return weight
    return weight * (sigma / trial.contrast().maximum(sigma).clamp_min(tiny(sigma))).sqrt()


def balanced_weight(trial: Trial, sigma: Tensor) -> Tensor:
    """The weight at which noise of this level costs as much in R, as an image, as it does in D."""
    problem, kind = trial.problem, trial.job.options.noise
    floor = tiny(sigma)
    image = trial.image * per_image(sigma / trial.gain.clamp_min(floor), trial.image)
    roughness = torch.stack([term.value(image) for term in problem.penalties]).sum(0)

    fit: Any = problem.fit.functional
    factors = 1 if fit.confidence is None else fit.confidence.nan_to_num(posinf=1)
    cost = sigma * image_sum(trial.known * factors ** (2 if kind == "gaussian" else 1))
    if kind in ("gaussian", "poisson"):
        cost = cost * sigma
    if kind == "poisson":
        cost = cost / trial.mean(trial.data).clamp_min(floor)
    return torch.where((sigma > 0) & (roughness > 0), cost / roughness, 0)
