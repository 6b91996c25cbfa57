"""Estimates of a weight's mean squared error that need no clean image.

For the prediction f(y) = A u and y = A x + n, Stein's identity gives

    E‖f(y) − A x‖² = E‖f(y) − y‖² + 2 E⟨n, f(y)⟩ − E‖n‖².

The last term does not depend on the weight. The middle one is measured by solving again with more
noise of the same kind (Ramani, Blu and Unser, 2008).
"""

import math

import torch
from torch import Tensor

from torchtv._tensors import abs2, image_dot, image_sum, per_image, probe, tiny
from torchtv.tasks.weights.search import Risk
from torchtv.tasks.weights.trial import Trial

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
    data = trial.data
    moved = data + STEP * noise
    if trial.job.options.noise == "poisson":
        moved = moved.clamp_min(0)

    def risk(weight: Tensor) -> tuple[Tensor, Tensor]:
        prediction, change = trial.respond(weight, data, moved)
        return _stein(trial, prediction, change / STEP, noise)

    return risk


def cross_validation(trial: Trial, level: Tensor) -> Risk:
    """Generalised cross-validation, for white noise that may be far from the probe's `level`."""

    def risk(weight: Tensor) -> tuple[Tensor, Tensor]:
        variance, fitted = residual_variance(trial, weight, level)
        # Near interpolation both factors vanish, and a quick solve measures neither.
        value = torch.where(fitted < 0.9, variance / (1 - fitted), math.inf)
        return value, value * fitted

    return risk


def residual_variance(
    trial: Trial, weight: Tensor, level: Tensor, *, coarse: bool = False
) -> tuple[Tensor, Tensor]:
    """The noise variance that the residual implies, and the share of the noise that was fitted.

    With `coarse`, neighbours are summed first, which measures the noise at lower frequencies.
    """
    data, noise = trial.data, trial.white(level)
    prediction, change = trial.respond(weight, data, data + STEP * noise)
    fields = torch.stack([prediction - data, change / STEP, noise.expand_as(change)]) * trial.known
    for axis in range(3, fields.ndim) if coarse else ():
        fields = fields + fields.roll(1, axis)
    residual, response, noise = fields
    power = image_sum(abs2(noise)).clamp_min(tiny(level) ** 2)
    fitted = (image_dot(noise, response) / power).clamp(0, 0.95)
    return level.square() * image_sum(abs2(residual)) / (power * (1 - fitted)), fitted


def laplace_risk(trial: Trial, sigma: Tensor) -> Risk:
    """Stein's estimate for Laplace noise of scale s: E[n f(y)] = 2s E[sign(z) (f(y + z) − f(y))].

    The jump z has the noise's own law, so only a scattered share of the samples takes one.
    """
    data, share = trial.data, 0.15
    scale = per_image(sigma, data) / math.sqrt(2)
    signs = probe(data[:1]).sgn() * (_uniform(data, seed=1) < share)
    moved = data - scale * signs * _uniform(data, seed=2).clamp_min(1e-6).log()

    def risk(weight: Tensor) -> tuple[Tensor, Tensor]:
        prediction, change = trial.respond(weight, data, moved)
        return _stein(trial, prediction, change, signs * (2 * scale / share))

    return risk


def impulse_risk(trial: Trial, struck: Tensor, healed: Tensor, noise: Tensor) -> Risk:
    """The error on data whose `struck` samples hold impulses, and the rest noise like `noise`.

    Stein's estimate covers the sound samples. For the others, some impulses are moved onto sound
    samples, whose true values are then known, and leave the values of `healed` behind.
    """
    data = trial.data
    axes = list(range(1, data.ndim))
    shifts = [length // 3 + 1 for length in data.shape[1:]]
    planted = struck.roll(shifts, axes) & ~struck & (_uniform(data, seed=1) < 0.3)
    vacated = planted.roll([-shift for shift in shifts], axes)
    damaged = torch.where(planted, data.roll(shifts, axes), torch.where(vacated, healed, data))
    sound, tested, share = (
        trial.within(~(struck | planted)),
        trial.within(planted),
        trial.mean(struck),
    )

    def risk(weight: Tensor) -> tuple[Tensor, Tensor]:
        prediction, change = trial.respond(weight, damaged, damaged + STEP * noise)
        errors = abs2(prediction - data)
        on_sound = sound.mean(errors + 2 * (noise.conj() * change).real / STEP)
        value = (1 - share) * on_sound + share * tested.mean(errors)
        return value, value - sound.mean(abs2(noise)) / 2

    return risk


def _stein(
    trial: Trial, prediction: Tensor, response: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    # Near the best weight, the error is about as large as the noise that the fit lets through.
    passed = image_dot(trial.known * noise, response)
    return stein_risk(trial.data, prediction, response, noise, trial.known), passed


def _uniform(like: Tensor, seed: int) -> Tensor:
    """Numbers between 0 and 1, the same for each image."""
    return torch.special.ndtr(probe(like[:1].real, seed))
