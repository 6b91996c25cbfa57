"""The weight of least expected error."""

import math

import torch
from torch import Tensor

from torchtv._tensors import image_sum, per_image, probe, real_dtype, tiny
from torchtv.noise import estimate_sigma
from torchtv.noise.fit import fit_noise
from torchtv.noise.model import NoiseModel
from torchtv.tasks.job import Job, Outcome
from torchtv.tasks.weights import risk
from torchtv.tasks.weights.base import WeightRule
from torchtv.tasks.weights.guess import first_weight
from torchtv.tasks.weights.search import least
from torchtv.tasks.weights.trial import Trial
from torchtv.tasks.weights.window import typical_window

LEAST_NOISE = 1e-3  # of the data's contrast: an inverse needs some smoothing, even without noise


class Auto(WeightRule):
    """Try a few weights on a typical window, and take the one of least estimated error."""

    def solve(self, job: Job) -> Outcome:
        if _is_noise_free(job) and getattr(job.model, "keywords", {}).get("psf") is None:
            return _keep_samples(job)
        if job.options.noise == "uniform":  # it has no weight, only the noise's bound
            sigma = _noise_model(job).sigma.to(real_dtype(job.data))
            return Outcome(job.solve(job.problem(1.0, radius=math.sqrt(3) * sigma)), None, sigma)
        with torch.no_grad():
            trial = Trial.of(typical_window(job))
            choose = _for_impulses if job.options.noise == "impulse" else _for_noise
            weight, sigma = choose(job, trial)
        return Outcome(job.solve(job.problem(weight)), weight, sigma)


def _is_noise_free(job: Job) -> bool:
    sigma = job.given("sigma")
    return job.exact_without_sigma and (
        job.options.gain is None if sigma is None else not sigma.any()
    )


def _keep_samples(job: Job) -> Outcome:
    confidence = job.options.confidence
    exact = math.inf
    if confidence is not None:  # zeros stay, and so do bad values for the model to refuse
        confidence = torch.as_tensor(confidence).detach().float()
        exact = torch.where(confidence > 0, math.inf, confidence)
    solution = job.solve(job.problem(1.0, confidence=exact, noise="gaussian"))
    zeros = torch.zeros_like(solution.problem.scale())
    return Outcome(solution, zeros, zeros)


def _for_noise(job: Job, trial: Trial) -> tuple[Tensor, Tensor]:
    """Each image's weight, and the noise level that it was chosen for."""
    model, data = _noise_model(job), trial.data
    level = sigma = model.sigma.to(real_dtype(data))
    noise = model.draw(_as_images(data)).reshape(data.shape)
    if job.name != "denoise":
        level = sigma.maximum(LEAST_NOISE * trial.contrast())
        noise = torch.where(per_image(level > sigma, data), _white(data, level), noise)
    if job.options.noise == "laplace":
        estimate = risk.laplace_risk(trial, level)
    else:
        estimate = risk.gaussian_risk(trial, noise)
    return least(estimate, first_weight(trial, level), _ratio(job)), sigma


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
        risk.impulse_risk(trial, struck, healed, _white(data, sigma)), first, _ratio(job)
    ), sigma


def _ratio(job: Job) -> float:
    """Between the first trial weights. An operator makes the optimum broader, and less certain."""
    return 1.4 if job.name == "denoise" else 2.0


def _noise_model(job: Job) -> NoiseModel:
    """The noise as the caller described it, or else as the data shows it."""
    data, photons = _as_images(job.data), job.options.noise == "poisson"
    ndim, gain = data.ndim - 2, job.given("gain")
    if (
        job.options.sigma is None
        and gain is None
        and not (job.estimate_sigma or _is_noise_free(job))
    ):
        missing = data.isnan()
        return fit_noise(data, ndim, ~missing if missing.any() else None, photons=photons)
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


def _white(like: Tensor, sigma: Tensor) -> Tensor:
    return per_image(sigma, like) * probe(like[:1]).sgn()
