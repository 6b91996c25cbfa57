"""Estimates of a weight's mean squared error that need no clean image.

For the prediction f(y) = A u and y = A x + n, Stein's identity gives

    E‖f(y) − A x‖² = E‖f(y) − y‖² + 2 E⟨n, f(y)⟩ − E‖n‖².

The last term does not depend on the weight. The middle one is measured by solving again with more
noise of the same kind (Ramani, Blu and Unser, 2008).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, image_dot, image_sum, probe
from torchtv.noise.model import SEED
from torchtv.weights.auto.search import Risk
from torchtv.weights.auto.trial import Trial

STEP = 0.15  # of the noise: small beside it, large beside a quick solve's error


def stein_risk(
    data: Tensor, prediction: Tensor, response: Tensor, noise: Tensor, known: Tensor | float = 1.0
) -> Tensor:
    """‖prediction − data‖² + 2 ⟨noise, response⟩ for each image, over the `known` samples.

    `noise` is a draw like the data's own, and `response` the derivative of the prediction along it.
    This is the squared error of the prediction, plus that of the data. It is differentiable.
    """
    return image_sum(known * abs2(prediction - data)) + 2 * image_dot(known * noise, response)


def gaussian_risk(trial: Trial, noise: Tensor) -> Risk:
    """Stein's estimate for noise like the draw `noise`; to first order it holds for photons too."""
    return _stein(trial, STEP * noise, noise / STEP)


def laplace_risk(trial: Trial, sigma: Tensor) -> Risk:
    """Stein's estimate for Laplace noise of scale s: E[n f(y)] = 2s E[sign(z) (f(y + z) − f(y))].

    The jump z has the noise's own law, so only a scattered share of the samples takes one.
    """
    share = 0.15
    signs = trial.white(sigma / math.sqrt(2)) * (_uniform(trial.data, 1) < share)
    return _stein(trial, -signs * _uniform(trial.data, 2).clamp_min(1e-6).log(), 2 * signs / share)


def _stein(trial: Trial, move: Tensor, noise: Tensor) -> Risk:
    def score(prediction: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        # Near the best weight, the error is about as large as the noise that the fit lets through.
        passed = image_dot(trial.known * noise, change)
        return stein_risk(trial.data, prediction, change, noise, trial.known), passed

    return _scored(trial, trial.data, move, score)


def impulse_risk(trial: Trial, struck: Tensor, healed: Tensor, noise: Tensor) -> Risk:
    """The error on data whose `struck` samples hold impulses, and the rest noise like `noise`.

    Stein's estimate covers the sound samples. For the others, some impulses are moved onto sound
    samples, whose true values are then known, and leave the values of `healed` behind.
    """
    data = trial.data
    axes = list(range(1, data.ndim))
    shifts = [length // 3 + 1 for length in data.shape[1:]]
    planted = struck.roll(shifts, axes) & ~struck & (_uniform(data, 1) < 0.3)
    vacated = planted.roll([-shift for shift in shifts], axes)
    damaged = torch.where(planted, data.roll(shifts, axes), torch.where(vacated, healed, data))
    sound, tested = trial.within(~(struck | planted)), trial.within(planted)
    share = trial.mean(struck)

    def score(prediction: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        errors = abs2(prediction - data)
        on_sound = sound.mean(errors + 2 * (noise.conj() * change).real / STEP)
        value = (1 - share) * on_sound + share * tested.mean(errors)
        return value, value - sound.mean(abs2(noise)) / 2

    return _scored(trial, damaged, STEP * noise, score)


def _scored(
    trial: Trial,
    data: Tensor,
    move: Tensor,
    score: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
) -> Risk:
    return lambda weights: [score(*pair) for pair in trial.respond(weights, data, data + move)]


def _uniform(like: Tensor, stream: int) -> Tensor:
    """Numbers between 0 and 1, the same for each image."""
    return torch.special.ndtr(probe(like[:1].real, SEED + stream))
