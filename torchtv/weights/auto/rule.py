"""The weight of least expected error."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtv._tensors import abs2, per_image, real_dtype, tiny
from torchtv.calls.job import Job, Outcome
from torchtv.noise import estimate_sigma
from torchtv.noise.fit import fit_noise
from torchtv.noise.model import NoiseModel
from torchtv.weights.auto import risk
from torchtv.weights.auto.brightness import following_brightness
from torchtv.weights.auto.guess import first_weight
from torchtv.weights.auto.search import least
from torchtv.weights.auto.trial import Trial
from torchtv.weights.auto.window import typical_window
from torchtv.weights.base import WeightRule

LEAST_NOISE = 1e-3  # of the data's contrast: an inverse needs some smoothing, even without noise
PSF_ERROR = 0.25  # of each tap
UNSEEN_CORRELATION = 1.17
"""A factor on the weight for an estimated gain. Detectors correlate photon noise a little, most of
it lies on bright detail, and there the two cannot be told apart. From `scripts/calibrate.py`."""


class Auto(WeightRule):
    """Try a few weights on a typical window, and take the one of least estimated error."""

    def solve(self, job: Job) -> Outcome:
        if _is_noise_free(job) and job.psf is None:
            return _keep_samples(job)
        varies = _is_denoising(job) and job.options.noise == "poisson"
        job = following_brightness(job) if varies else job
        with torch.no_grad():
            trial = Trial.of(typical_window(job))
            choose = _for_impulses if job.options.noise == "impulse" else _for_noise
            weight, sigma = choose(job, trial)
        problem = job.problem(weight)
        penalty: Any = problem.penalties[0].functional
        extras = {"weight_map": penalty.weight} if varies else {}
        settings = {"weight": penalty.weight if varies else weight}
        return Outcome(job.solve(problem), weight, sigma, extras, settings)


def _is_denoising(job: Job) -> bool:
    """Whether each pixel of the result is measured, and by itself."""
    return job.period is not None and job.psf is None and not job.exact_without_sigma


def _is_foreign(job: Job) -> bool:
    return not job.is_image and job.estimate_sigma is None


def _is_noise_free(job: Job) -> bool:
    sigma = job.given("sigma")
    return job.exact_without_sigma and (
        job.options.gain is None if sigma is None else not sigma.any()
    )


def _keep_samples(job: Job) -> Outcome:
    confidence = job.options.confidence
    exact: Tensor | float = math.inf
    if confidence is not None:  # zeros stay, and so do bad values for the model to refuse
        confidence = torch.as_tensor(confidence).detach().float()
        exact = torch.where(confidence > 0, math.inf, confidence)
    solution = job.solve(job.problem(1.0, confidence=exact, noise="gaussian"))
    zeros = torch.zeros_like(solution.problem.scale())
    return Outcome(solution, zeros, zeros)


def _for_noise(job: Job, trial: Trial) -> tuple[Tensor, Tensor]:
    """Each image's weight, and the noise level that it was chosen for."""
    data, contrast = trial.data, trial.contrast()
    model = _noise_model(job, trial.known > 0 if _is_foreign(job) else None)
    level = sigma = model.sigma.to(real_dtype(data))
    guessed = job.options.sigma is None and job.options.gain is None
    if not _is_denoising(job):
        level = level.maximum(LEAST_NOISE * contrast)
    lowest = torch.zeros_like(level)
    if guessed and job.psf is not None:
        level, lowest = _model_error(trial, level)
    # Measurements such as random projections look like noise throughout, which says nothing.
    opaque = (sigma > contrast / 2) & (guessed and _is_foreign(job))
    level = torch.where(opaque, contrast / 20, level)

    if job.options.noise == "laplace":
        estimate = risk.laplace_risk(trial, level)
    else:
        noise = model.draw(_as_images(data)).reshape(data.shape)
        noise = torch.where(per_image(level == sigma, data), noise, trial.white(level))
        estimate = risk.gaussian_risk(trial, noise)
    first = first_weight(trial, level)
    weight = first if opaque.all() else least(estimate, first, _opening(job))
    if opaque.any():
        trial.states.clear()
        validated = least(risk.cross_validation(trial, level), first, _opening(job))
        seen = risk.residual_sigma(trial, validated, level)
        return torch.where(opaque, validated, weight), torch.where(opaque, seen, sigma)
    if guessed and job.options.noise == "poisson":
        weight = UNSEEN_CORRELATION * weight
    return weight.maximum(lowest), sigma


def _model_error(trial: Trial, level: Tensor) -> tuple[Tensor, Tensor]:
    """A noise level that covers what the psf and the noise model get wrong, and a least weight.

    At the first weight, a right model leaves a residual no larger than its noise implies. If it
    is larger, errors are at work, and the solution absorbs most of them unseen. Each tap is then
    taken to be off by `PSF_ERROR`, which scatters that share of the detail that the blur removed.
    A residual far too large, as JPEG leaves, voids Stein's estimate, which would fit it.
    """
    seen = risk.residual_sigma(trial, first_weight(trial, level), level, coarse=True)
    excess = seen / level.clamp_min(tiny(level))
    x = trial.states["data"].x
    removed = trial.mean(abs2(trial.problem.output(x) - trial.problem.fit.operator(x))).sqrt()
    unseen = PSF_ERROR * trial.gain * removed
    level = level.lerp(level.maximum(unseen), _ramp(excess, 0.9, 1.05)).maximum(seen / 1.1)
    return level, 2 * first_weight(trial, level) * _ramp(excess, 1.1, 2.5)


def _ramp(value: Tensor, start: float, end: float) -> Tensor:
    return ((value - start) / (end - start)).clamp(0, 1)


def _for_impulses(job: Job, trial: Trial) -> tuple[Tensor, Tensor]:
    """Find the impulses as the large residuals of a pilot solve, and measure the other noise."""
    data, contrast = trial.data, trial.contrast()
    unit = first_weight(trial, contrast)
    share = torch.full_like(unit, 0.04)
    for _ in range(3):  # the more impulses, the larger their clusters, and the weight they need
        first = unit * (0.45 + 1.35 * share.sqrt())
        healed, known = trial.predict(data, first) * trial.known, trial.known
        if healed.shape != data.shape:  # a mosaic is predicted in the channel that each pixel has
            healed, known = healed.sum(1, keepdim=True), known.sum(1, keepdim=True)
        residual = torch.where(known > 0, (healed - data).abs(), torch.nan)
        typical = residual.flatten(1).nanmedian(1).values
        struck = residual > per_image((4 * typical).maximum(0.4 * contrast), data)
        share = trial.mean(struck)
    sigma = job.given("sigma")
    if sigma is None:
        images = _as_images(data)
        sigma = estimate_sigma(images, images.ndim - 2, _as_images((known > 0) & ~struck))
    return least(
        risk.impulse_risk(trial, struck, healed, trial.white(sigma)), first, _opening(job)
    ), sigma


def _opening(job: Job) -> tuple[float, ...]:
    """The first factors to try. An operator makes the optimum broader, and less certain."""
    if not _is_denoising(job):
        return (1.0, 0.5)
    # Below some weight an ℓ1 fit leaves outliers in place, so its error has a cliff.
    return (0.9, 1.1, 1.35) if job.options.noise == "impulse" else (0.9, 1.2, 1.6, 2.15)


def _noise_model(job: Job, known: Tensor | None = None) -> NoiseModel:
    """The noise as the caller described it, or else as the data shows it."""
    data, photons = _as_images(job.data), job.options.noise == "poisson"
    ndim, gain = data.ndim - 2, job.given("gain")
    if (
        job.options.sigma is None
        and gain is None
        and not (job.estimate_sigma or _is_noise_free(job))
    ):
        known = job.known if known is None else known
        valid = None if known is None or known.all() else _as_images(known)
        return fit_noise(data, ndim, valid, photons=photons, white=job.psf is not None)
    zeros = data.new_zeros(len(data), dtype=torch.float64)
    mean = data.real.flatten(1).nanmean(1).double() if photons else zeros
    if gain is not None:
        return NoiseModel.white(gain * mean, gain, zeros, ndim)
    variance = zeros if _is_noise_free(job) else job.sigma().double().square()
    if photons:
        return NoiseModel.white(variance, variance / mean.clamp_min(tiny(mean)), zeros, ndim)
    return NoiseModel.white(variance, zeros, variance, ndim)


def _as_images(data: Tensor) -> Tensor:
    """Measurements of any shape as `(B, C, *size)`."""
    return data if 3 <= data.ndim <= 5 else data.reshape(len(data), 1, -1)
