"""How large the weight should be: the least of an estimated error, within safe limits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import per_image, tiny
from torchtv.calls.job import Job
from torchtv.noise.local import grown
from torchtv.weights.auto import risk
from torchtv.weights.auto.guess import first_weight
from torchtv.weights.auto.impulses import for_impulses
from torchtv.weights.auto.psf_error import (
    coarse_noise,
    model_error,
    weight_for_estimate,
    weight_for_wide_psf,
)
from torchtv.weights.auto.search import least
from torchtv.weights.auto.trial import Trial
from torchtv.weights.auto.window import has_wide_halo

LEAST_NOISE = 1e-3  # of the data's contrast: an inverse needs some smoothing, even without noise
UNSEEN_CORRELATION = 1.17
"""A factor on the weight for an estimated gain. Detectors correlate photon noise a little, most of
it lies on bright detail, and there the two cannot be told apart. From `scripts/calibrate.py`."""

_NO_CONTEST = 5.0  # times the first weight: a search would hardly end that high

_OPENING, _IMPULSE_OPENING, _OPERATOR_OPENING = (0.9, 1.2, 1.6, 2.15), (0.9, 1.1, 1.35), (1.0, 0.5)
"""From `scripts/calibrate_constants.py`."""


class Evidence(NamedTuple):
    """What the analysis says of a trial's data: its noise level, a draw of it, and its peaks."""

    sigma: Tensor
    draw: Tensor
    peaks: Tensor


def best_weight(trial: Trial, evidence: Evidence) -> tuple[Tensor, Tensor]:
    """Each image's weight, and the noise level that it was chosen for."""
    job, data = trial.job, trial.data
    guessed = job.options.sigma is None and job.options.gain is None
    if job.options.noise == "impulse":
        return for_impulses(trial, _opening(job))
    if job.options.noise == "poisson" and _is_evenly_lit(trial):
        # The fit is then nearly the Gaussian one over the brightness, whose trials are far quicker.
        stand_in = job.with_options(
            noise="gaussian", gain=None, sigma=None if guessed else evidence.sigma
        )
        weight, sigma = best_weight(Trial.of(stand_in), evidence)
        return weight / trial.mean(data).clamp_min(tiny(data)), sigma
    level = sigma = evidence.sigma
    if not job.is_denoising:
        level = level.maximum(LEAST_NOISE * trial.contrast())
    lowest, highest = torch.zeros_like(level), torch.full_like(level, math.inf)
    wide = lowest
    peaked = evidence.peaks.flatten(1).any(1)
    peaked_count = int(peaked.sum())
    if job.psf is not None and job.blurs_only and peaked_count:
        trial = _away_from(trial, evidence.peaks)
        # A bare sky asks for any weight, which the peaks would pay for.
        highest = torch.where(peaked, 2 * first_weight(trial, level), highest)
    is_uniform = job.psf is not None and job.blurs_only and job.period is not None
    if guessed and is_uniform and job.options.noise == "gaussian":
        level = torch.where(peaked, level, coarse_noise(trial, level))
    if has_wide_halo(trial.problem, job):  # each trial would cost a whole solve
        return first_weight(trial, level), sigma
    if job.psf_error is not None:
        lowest = weight_for_estimate(trial, job.psf_error.to(level))
        if (lowest > _NO_CONTEST * first_weight(trial, level)).all():
            return lowest.minimum(highest), sigma
    elif guessed and is_uniform:
        if peaked_count < len(peaked):
            wide, lowest = (weight * ~peaked for weight in weight_for_wide_psf(trial, level))
        if wide.all():
            return wide, sigma
    if guessed and job.psf is not None and (job.blurs_only or job.exact_without_sigma):
        level, safe = model_error(trial, level)
        lowest = lowest.maximum(safe)
    first, draw = first_weight(trial, level), evidence.draw
    if job.psf is not None:
        trial, draw = trial.completed(first, draw)

    if job.options.noise == "laplace":
        estimate = risk.laplace_risk(trial, level)
    else:
        noise = torch.where(per_image(level == sigma, data), draw, trial.white(level))
        estimate = risk.gaussian_risk(trial, noise)
    weight = least(estimate, first, _opening(job))
    if guessed and job.options.noise == "poisson":
        weight = UNSEEN_CORRELATION * weight
    return torch.where(wide > 0, wide, weight.maximum(lowest).minimum(highest)), sigma


def _is_evenly_lit(trial: Trial) -> bool:
    """Whether these are blurred counts under one weight, which is so only if they are even."""
    is_plain = trial.problem.penalty.weight[0].numel() == 1 and trial.job.options.confidence is None
    return is_plain and trial.job.psf is not None and trial.job.blurs_only


def _away_from(trial: Trial, peaks: Tensor) -> Trial:
    """The trial, scored where peaks do not reach, if that leaves enough."""
    calm = ~grown(peaks, 3)
    enough = calm.flatten(1).float().mean(1) > 0.25
    return trial.within(calm | ~per_image(enough, calm))


def _opening(job: Job) -> tuple[float, ...]:
    """The first factors to try. An operator makes the optimum broader, and less certain."""
    if not job.is_denoising:
        return _OPERATOR_OPENING
    # Below some weight an ℓ1 fit leaves outliers in place, so its error has a cliff.
    return _IMPULSE_OPENING if job.options.noise == "impulse" else _OPENING
