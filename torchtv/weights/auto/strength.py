"""How large a searched weight should be: as judged, or by Stein's estimate of the error."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, per_image, tiny
from torchtv.calls.job import Job
from torchtv.noise.estimate import estimate_noise
from torchtv.operators.padding import dilate
from torchtv.weights.auto import risk
from torchtv.weights.auto.guess import LEAST_NOISE, first_weight
from torchtv.weights.auto.impulses import for_impulses
from torchtv.weights.auto.ladder import Ladder, can_judge
from torchtv.weights.auto.psf_error import weight_for_estimate, weight_for_wide_psf
from torchtv.weights.auto.search import least
from torchtv.weights.auto.trial import Trial
from torchtv.weights.auto.window import has_wide_halo

_MARGIN, _PSF_ERROR = 1.2, 0.04  # the error is a share of the contrast
_OPENING, _IMPULSE_OPENING, _OPERATOR_OPENING = (0.9, 1.2, 1.6, 2.15), (0.9, 1.1, 1.35), (1.0, 0.5)
"""The first factors that a search tries. From `scripts/calibrate_constants.py`."""


class Evidence(NamedTuple):
    """What the analysis says of a trial's data: its noise level, a draw of it, and its peaks."""

    sigma: Tensor
    draw: Tensor
    peaks: Tensor


class Strength(NamedTuple):
    """A weight, the noise level that it was chosen for, and Huber's δ if it has one."""

    weight: Tensor
    sigma: Tensor
    delta: Tensor | None = None


def best_weight(job: Job, evidence: Evidence, *, may_round: bool) -> Strength:
    """For one image."""
    options, sigma = job.options, evidence.sigma
    if options.noise == "poisson" and job.psf is not None and job.blurs_only:
        # Near the data that fit is the Gaussian one over the brightness, which is far quicker.
        stand_in = job.with_options(noise="gaussian", gain=None, sigma=None)
        weight = best_weight(stand_in, evidence, may_round=False).weight
        return Strength(weight / job.data.mean().clamp_min(tiny(weight)), sigma)
    trial = Trial.of(job)
    if options.noise == "impulse":
        return Strength(
            *for_impulses(trial, _IMPULSE_OPENING if job.is_denoising else _OPERATOR_OPENING)
        )
    level = sigma if job.is_denoising else sigma.maximum(LEAST_NOISE * trial.contrast())
    has_peaks = job.psf is not None and bool(evidence.peaks.any())
    is_told = options.sigma is not None or job.is_noise_free
    is_large = has_wide_halo(trial.problem, job)  # there two rough solves differ too much
    # A stack's spectrum follows no law, and its correlated noise is read too low to go by.
    is_plane = job.blurs_only and job.data.ndim == 4
    lowest, is_uniform = torch.zeros_like(sigma), is_plane and job.period is not None
    if job.psf_error is not None:
        lowest = weight_for_estimate(trial, job.psf_error.to(sigma))
    elif job.psf is not None and is_uniform and not (is_told or is_large or has_peaks):
        lowest = weight_for_wide_psf(trial, level)
    is_open = job.psf is not None and options.noise == "gaussian" and (is_large or not is_told)
    highest = torch.full_like(sigma, torch.inf)
    # A bare sky asks for any weight, which the stars would pay for. Under an estimated psf the
    # peaks are lamps, which ring without it.
    may_be_sky = job.blurs_only and has_peaks and job.psf_error is None
    if may_be_sky and _are_bright(job.data.real, evidence.peaks):
        highest = 2 * first_weight(trial, level)
    if not (is_open and can_judge(trial)):
        return Strength(_least_risk(trial, evidence, level).clamp(lowest, highest), sigma)
    ladder = Ladder(trial, sigma, _loudest(trial, level) if is_plane and not has_peaks else None)
    highest = highest if is_plane else torch.full_like(sigma, torch.inf)
    weight, delta = ladder.best(lowest, highest, may_round and job.psf_error is None)
    return Strength(weight, sigma, delta)


def _are_bright(data: Tensor, peaks: Tensor) -> bool:
    """Whether any is a light, as ink is not."""
    return bool((peaks & (data > data.mean())).any())


def _loudest(trial: Trial, level: Tensor) -> Tensor:
    """A residual that neither noise, even if correlated, nor an error in the psf would explain."""
    correlated = estimate_noise(trial.data, trial.job.known).sigma.to(level)
    # That is read in the quietest parts. Behind a blur, all of the finest detail may be noise.
    finest = abs2(trial.data.diff(2, -1).diff(2, -2)).flatten(1).mean(1).sqrt() / 6
    levels = level, correlated, finest, _PSF_ERROR * trial.contrast()
    return _MARGIN * torch.stack(levels).amax(0)


def _least_risk(trial: Trial, evidence: Evidence, level: Tensor) -> Tensor:
    job, (sigma, draw, peaks) = trial.job, evidence
    first = first_weight(trial, level)
    is_peaked = job.psf is not None and job.blurs_only and bool(peaks.any())
    if is_peaked and (calm := ~dilate(peaks, 3, peaks.ndim - 2)).float().mean() > 0.25:
        trial = trial.within(calm)
    if job.psf is not None:
        trial, draw = trial.completed(first, draw)
    if job.options.noise == "laplace":
        estimate = risk.laplace_risk(trial, level)
    else:
        draw = torch.where(per_image(level == sigma, draw), draw, trial.white(level))
        estimate = risk.gaussian_risk(trial, draw)
    return least(estimate, first, _OPENING if job.is_denoising else _OPERATOR_OPENING)
