"""The noise and the weight for an operator's measurements, which need look like no image.

What a solution leaves unexplained is noise, once the share of it that was fitted is allowed for.
Generalised cross-validation (Golub, Heath and Wahba, 1979) finds the weight from just that.
It takes the noise to be white, and else fits too much of it, which the judge can see.
"""

import math

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, image_dot, image_sum, tiny
from torchtv.calls.job import Job
from torchtv.weights.auto.ladder import Ladder, can_judge
from torchtv.weights.auto.risk import STEP
from torchtv.weights.auto.search import least
from torchtv.weights.auto.trial import Trial
from torchtv.weights.base import Automatic, Choice

_FIRST, _LEAST = 0.03, 1e-4  # weights, as if denoising an image whose deviation is 1
_MOST_FITTED = 0.9  # near interpolation the residual vanishes, and a quick solve misreads it
_SCATTER = 1.5  # a mean square within this factor of the median's is that of Gaussian noise


class CrossValidated(Automatic):
    """The weight of least cross-validated error, or half way to the judge's if that is larger."""

    def choose(self, job: Job) -> Choice:
        weight, sigma = cross_validated(job)
        with torch.no_grad():
            if can_judge(trial := _gaussian_trial(job)):
                weight = (weight * Ladder(trial, None).best(weight)[0]).sqrt()
        return Choice(weight, sigma)


def _gaussian_trial(job: Job) -> Trial:
    return Trial.of(job.with_options(noise="gaussian", gain=None, radius=None))


def measured_sigma(job: Job) -> Tensor:
    return cross_validated(job)[1]


@torch.no_grad()
def cross_validated(job: Job) -> tuple[Tensor, Tensor]:
    """Each image's weight for Gaussian noise, and that noise's level."""
    trial = _gaussian_trial(job)
    start, count = trial.problem.output(trial.problem.start), image_sum(trial.known).clamp_min(1)
    pull = trial.gain * (count / start[0].numel()).sqrt()  # of unit noise, on one pixel
    pixels = start.flatten(1)
    spread = abs2(pixels - pixels.mean(1, keepdim=True)).mean(1).sqrt()  # MPS has no complex std
    unit = pull.square() * spread.maximum(1e-3 * pixels.abs().amax(1))
    evenness: list[Tensor] = []

    def measure(weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The residual's mean square, the same from its median, and the share that was fitted."""
        move = STEP * trial.white(2 * weight / pull.clamp_min(tiny(pull))) * trial.known
        ((prediction, change),) = trial.respond(weight[None], trial.data, trial.data + move)
        fitted = image_dot(move, change) / image_sum(abs2(move)).clamp_min(tiny(pull) ** 2)
        squares = abs2(prediction - trial.data)
        median = squares.where(trial.known > 0, math.nan).flatten(1).nanmedian(1).values
        typical = median.nan_to_num(0) / (math.log(2) if trial.data.is_complex() else 0.4549)
        return trial.mean(squares), typical, fitted.clamp(0, 0.99)

    def score(weight: Tensor) -> tuple[Tensor, Tensor]:
        mean, typical, fitted = measure(weight)
        # An operator's own error lies on a few strong samples, and is not fitted as noise is.
        if not evenness:
            evenness.append((_SCATTER * typical / mean.clamp_min(tiny(mean) ** 2)).clamp(0.02, 1))
        value = mean.clamp_min(tiny(mean) ** 2).log() / evenness[0] - 2 * (1 - fitted).log()
        value = value + 100 * (fitted - _MOST_FITTED).relu() + (weight < _LEAST * unit) * 1e4
        return value, fitted

    weight = least(lambda weights: [score(w) for w in weights], _FIRST * unit, (1.0, 0.4))
    mean, typical, fitted = measure(weight)
    return weight, (mean.minimum(_SCATTER * typical) / (1 - fitted)).sqrt()
