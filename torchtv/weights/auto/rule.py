"""From the analysis of the data to the settings of least expected error."""

import dataclasses
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchtv._base.tensors import per_image, real_dtype
from torchtv.analysis.report import Analysis
from torchtv.calls.examine import analysis_of
from torchtv.calls.job import Job
from torchtv.models.fidelity import checked_confidence
from torchtv.models.regularizers import resolve_regularizer
from torchtv.problem import Problem
from torchtv.solvers.splitting.richardson_lucy import is_uneven
from torchtv.weights.auto.chosen import Chosen
from torchtv.weights.auto.guess import balanced_weight, first_weight
from torchtv.weights.auto.strength import Evidence, best_weight
from torchtv.weights.auto.trial import Trial
from torchtv.weights.auto.trust import with_trust
from torchtv.weights.auto.window import typical_window
from torchtv.weights.base import Automatic

GRAIN_FACTOR, CHROMA_FACTOR = 1.64, 1.0
"""On the weight and on `mu` under a grain. From `scripts/calibrate_grain.py`."""

SPARSE_FACTOR = 0.357
"""On the first weight, for photons from stars. From `scripts/calibrate_constants.py`."""

_MOST_CONTRAST_RATIO = 4.0  # a blank window must not ask for any weight at all


class Auto(Automatic):
    """Analyse the data, try a few weights on a typical window, and take the one of least error."""

    @torch.no_grad()
    def choose(self, job: Job) -> Chosen:
        analysis = analysis_of(job)
        job, settings = with_trust(job, analysis)
        form = Chosen.form(job, analysis, CHROMA_FACTOR, is_bounded="bounds" in settings)
        return _with_weights(form, _window_of(job, analysis))


def _window_of(job: Job, analysis: Analysis) -> Job:
    """The typical window. A psf's error rings at the strongest edges, which that may not hold."""
    window = typical_window(job)
    if job.psf_error is None or window is job:
        return window
    whole, own = (analysis.tamed(j.data).flatten(1).std(1) for j in (job, window))
    ratio = (whole / own).nan_to_num(1).clamp(1, _MOST_CONTRAST_RATIO)
    return dataclasses.replace(window, psf_error=job.psf_error.to(ratio) * ratio)


def _with_weights(chosen: Chosen, window: Job) -> Chosen:
    """The settings with their weight, or one for each channel, from trials on the window."""
    regularizer = resolve_regularizer(window.options.regularizer, None, window.data.shape[1])
    if regularizer.has_field and window.psf is not None:
        window = window.with_options(regularizer="tv")
    data, noise = window.data, chosen.analysis.noise
    tame = chosen.analysis.tamed(data)
    shape, draw, peaks = chosen.shape(data), noise.draw(tame), tame != data
    if window.is_denoising:  # an extreme sample is an edge like any other, however high
        window = dataclasses.replace(window, data=tame)

    found, count = [], chosen.weight.shape[1]
    for part in [slice(k, k + 1) for k in range(count)] if count > 1 else [slice(None)]:
        own = window if count == 1 else _on_channel(window, part)
        model = partial(_shaped, own.model, None if shape is None else shape[:, part], chosen.mu)
        sigma = noise.sigma if count == 1 else _rms(noise.variance.sqrt(), data, part)
        evidence = Evidence(sigma.to(real_dtype(data)), draw[:, part], peaks[:, part])
        shaped, sparse = dataclasses.replace(own, model=model), is_uneven(tame[:, part].real)
        sparse &= chosen.is_blurred
        if (sparse_count := int(sparse.sum())) == len(sparse):
            weight = sigma = evidence.sigma
        else:
            weight, sigma = best_weight(Trial.of(shaped), evidence)
        # Where light is sparse, the fit to the data hardly shows the result's own error.
        if sparse_count:
            weight = torch.where(sparse, SPARSE_FACTOR * first_weight(Trial.of(own), sigma), weight)
        # Stein's estimate takes a coarse grain for detail, unless its spectrum is known exactly.
        if noise.grain is not None and own.is_denoising and own.options.noise != "impulse":
            level = _rms(noise.grain.level, data, part)
            weight = weight.maximum(GRAIN_FACTOR * balanced_weight(Trial.of(own), level))
        found.append((weight, sigma))
    weight, sigma = (torch.stack(values, 1) for values in zip(*found, strict=True))
    return dataclasses.replace(chosen, weight=weight, sigma=sigma.square().mean(1).sqrt())


def _rms(levels: Tensor, data: Tensor, part: slice) -> Tensor:
    return levels.expand(data.shape[:2])[:, part].square().mean(1).sqrt()


def _on_channel(job: Job, part: slice) -> Job:
    def cut(values: Tensor | None) -> Tensor | None:
        return values if values is None or values.shape[1] == 1 else values[:, part]

    confidence = cut(checked_confidence(job.options.confidence, job.data))
    own = job.with_options(confidence=confidence, regularizer=None)
    own = dataclasses.replace(own, data=job.data[:, part], known=cut(job.known))
    if job.psf is None:
        return own
    kernels = job.kernels()
    psf = cut(kernels[(None,) * (job.data.ndim - kernels.ndim)])
    return dataclasses.replace(own, psf=psf, model=partial(job.model, psf=psf))


def _shaped(
    model: Callable[..., Problem],
    shape: Tensor | None,
    chroma: Tensor | None,
    data: Tensor,
    weight: Tensor | float,
    **keywords: object,
) -> Problem:
    """The model with a weight's shape and a `mu`, for data that may stack several trials."""

    def stacked(values: Tensor) -> Tensor:
        return values.repeat(len(data) // len(values), *[1] * (values.ndim - 1))

    if shape is not None:
        weight = per_image(torch.as_tensor(weight).to(shape), shape) * stacked(shape)
    if chroma is not None:
        keywords["mu"] = stacked(chroma)
    return model(data, weight=weight, **keywords)
