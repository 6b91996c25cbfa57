"""The least weight under a psf that was estimated, or that is too wide.

A wide psf overshoots at every edge, which the judge can take for sharpness. The spectrum shows it.
"""

import dataclasses
from functools import partial

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, image_sum, tiny
from torchtv._base.warnings import DataWarning, warn
from torchtv.analysis.spectrum import Spectrum, scaled_transfer
from torchtv.blind.likelihood import Periodogram
from torchtv.blind.regions import View
from torchtv.operators.grid import grid_frequencies, grid_ifft
from torchtv.weights.auto.guess import first_weight
from torchtv.weights.auto.search import least
from torchtv.weights.auto.trial import Trial

EVIDENCE = 0.0013
"""That which a narrower psf needs. From `scripts/calibrate_psf_error.py`."""

_CAUTION = 3.0  # on the first weight: right psfs lose little by it
_FAINT = 0.03  # of the contrast: fainter power may be that of rounding or JPEG
_USUAL_GAIN = 0.15
_LEAST_SPECTRUM, _COARSER = 96, (1.5, 6.0)
_SCALES = (1.0, 0.88, 0.77, 0.67)
_LEAST_SIDE, _CHANCE, _PLAIN = 24, 4.0, 35


def weight_for_estimate(trial: Trial, error: Tensor) -> Tensor:
    """The least weight under an estimated psf, whose `error` is a share of the contrast.

    A wider psf averages more noise away, but not its own error, so its gain is taken out. The
    first weight grows as the noise to the power 3/2.
    """
    wider = _USUAL_GAIN / trial.gain
    return first_weight(trial, error * trial.contrast()) * wider * wider.clamp_min(1).sqrt()


def narrowing(images: Tensor, psf: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each image, the scale of `psf` that best explains its spectrum, and the evidence for it.

    The evidence is the gain in log-likelihood over the psf as it is, for each frequency. It comes
    as a least and a greatest value, which lie far apart on a small image.
    """
    ones = torch.ones_like(sigma)
    if images.is_complex() or min(images.shape[2:]) < _LEAST_SIDE:
        return ones, 0 * ones, 0 * ones
    spectrum, kernels = (
        Spectrum.of(images, sigma, _FAINT * images.flatten(1).std(1)),
        psf[(None,) * (images.ndim - psf.ndim)].mean(1),
    )
    misfits = spectrum.misfit(torch.stack([spectrum.gain(kernels, scale) for scale in _SCALES]))
    evidence, best = (misfits[:1] - misfits).nan_to_num(0).max(0)
    chance = _CHANCE / spectrum.power.shape[1]
    return (
        sigma.new_tensor(_SCALES)[best],
        (evidence - chance).relu(),
        evidence + chance * (best > 0),
    )


def weight_for_wide_psf(trial: Trial, level: Tensor) -> Tensor:
    """The weight where the psf is too wide, a cautious one where it may be, and else 0.

    A solve with the narrower psf stands for the truth, and the weight brings the result nearest.
    """
    job, level = trial.job, _coarse_noise(trial, level)
    psf = job.kernels()
    scales, evidence, at_most = narrowing(job.data, psf, level)
    cautious = _CAUTION * first_weight(trial, level)
    safe = cautious * _ramp(at_most, EVIDENCE, 8 * EVIDENCE)
    if not (is_wide := evidence > EVIDENCE).any():
        return safe
    if evidence.max() > _PLAIN * EVIDENCE:
        warn(
            f"psf looks about {1 / float(scales[evidence.argmax()]) - 1:.0%} wider than the "
            "image's blur, so the weight was raised to prevent ringing; try a narrower psf",
            DataWarning,
        )
    size = psf.shape[2 - job.data.ndim :]
    kernels, axes = psf.expand(*job.data.shape[:2], *size), grid_frequencies(psf, size)
    transfers = [scaled_transfer(k, axes, s) for k, s in zip(kernels, scales.tolist(), strict=True)]
    narrower = grid_ifft(torch.stack(transfers), size, psf)
    narrower = narrower.roll([side // 2 for side in size], tuple(range(-len(size), 0)))
    better = Trial.of(
        dataclasses.replace(job, psf=narrower, model=partial(job.model, psf=narrower))
    )
    first = first_weight(better, level)
    truth = better.result(3 * first)

    def error(weight: Tensor) -> tuple[Tensor, Tensor]:
        value = image_sum(abs2(trial.result(weight) - truth))
        return value, value

    weight = least(lambda weights: [error(w) for w in weights], 12 * first, (1.0, 2.5))
    # A weight that low shows that the narrower psf has only fitted some other error.
    return torch.where(is_wide & (weight > 2 * cautious), weight, safe)


def _coarse_noise(trial: Trial, level: Tensor) -> Tensor:
    """`level`, raised where the psf's dips show much more noise than the finest scale does."""
    job, data = trial.job, trial.data
    if data.ndim != 4 or data.is_complex() or min(data.shape[2:]) < _LEAST_SPECTRUM:
        return level
    kernels = job.kernels()
    kernels = kernels[(None,) * (4 - kernels.ndim)].mean(1).expand(len(data), -1, -1)
    found = []
    for grey, known, kernel in zip(data.mean(1), (trial.known > 0).all(1), kernels, strict=True):
        view = View((grey / grey.std().clamp_min(tiny(grey))).float(), known).around(
            (0.5, 0.5), 256
        )
        found.append(Periodogram(view).noise_level(kernel) * view.grey.std() * grey.std())
    coarse = (torch.stack(found) * data.shape[1] ** 0.5).to(level)
    return torch.where(coarse > _COARSER[0] * level, coarse.minimum(_COARSER[1] * level), level)


def _ramp(value: Tensor, start: float, end: float) -> Tensor:
    return ((value - start) / (end - start)).clamp(0, 1)
