"""The automatic rule: the predictor for denoising, and else trials on a window."""

import dataclasses
from functools import partial

import torch
from torch import Tensor

from torchtv._base.tensors import real_dtype
from torchtv.analysis.report import Analysis, has_unequal_channels
from torchtv.calls.examine import analysis_of
from torchtv.calls.job import Job
from torchtv.models.fidelity import checked_confidence
from torchtv.models.regularizers import Channelwise, resolve_regularizer, rounded_default
from torchtv.solvers import resolve_solver
from torchtv.weights.auto.chosen import Chosen
from torchtv.weights.auto.predicted import can_predict, is_plain_batch, predicted
from torchtv.weights.auto.strength import Evidence, best_weight
from torchtv.weights.auto.trust import defects_of, has_lamps, with_lamps, with_trust
from torchtv.weights.auto.window import typical_window
from torchtv.weights.base import Automatic, Choice

_MOST_CONTRAST_RATIO = 4.0  # a blank window must not ask for any weight at all


class Auto(Automatic):
    """The settings of least expected error."""

    def takes_batch(self, job: Job) -> bool:
        return is_plain_batch(job) and not _is_apart(job)

    @torch.no_grad()
    def choose(self, job: Job) -> Choice:
        is_apart = _is_apart(job)
        if can_predict(job) and (len(job.data) == 1 or self.takes_batch(job)):
            return predicted(job, is_apart=is_apart)
        if is_lit := has_lamps(job):
            job = job.with_options(confidence=with_lamps(job, job.options.confidence))
        analysis = analysis_of(job)
        defects = defects_of(job, analysis)
        at_hand = [] if defects is None else [(job.data, defects)]
        job, settings = with_trust(job, analysis, defects)
        form = Chosen.form(job, analysis, is_apart=is_apart, is_bounded="bounds" in settings)
        form = dataclasses.replace(form, at_hand=at_hand, has_lamps=is_lit)
        return _with_weights(form, _window_of(job, analysis))


def _is_apart(job: Job) -> bool:
    """Whether each channel gets a weight of its own."""
    options, channels = job.options, job.data.shape[1]
    if channels == 1 or not job.blurs_only or job.period is None:
        return False
    if options.regularizer is options.mu is None:
        return has_unequal_channels(job.data.detach())
    return type(resolve_regularizer(options.regularizer, options.mu, channels)) is Channelwise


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
    options, data, noise = window.options, window.data, chosen.analysis.noise
    regularizer = resolve_regularizer(options.regularizer, None, data.shape[1])
    if regularizer.has_field and window.psf is not None:
        window = window.with_options(regularizer="tv")
    tame = chosen.analysis.tamed(data)
    draw, peaks = noise.draw(tame), tame != data
    if window.is_denoising:  # an extreme sample is an edge like any other, however high
        window = dataclasses.replace(window, data=tame)

    found, count = [], chosen.weight.shape[1]
    may_round = count == 1 and options.regularizer is None and window.blurs_only
    for part in [slice(k, k + 1) for k in range(count)] if count > 1 else [slice(None)]:
        own = window if count == 1 else _on_channel(window, part)
        sigma = noise.sigma if count == 1 else _rms(noise.variance.sqrt(), data, part)
        evidence = Evidence(sigma.to(real_dtype(data)), draw[:, part], peaks[:, part])
        found.append(best_weight(own, evidence, may_round=may_round))
    weights, sigmas, (delta, *_) = zip(*found, strict=True)
    keywords: dict[str, object] = {"regularizer": "channelwise"} if count > 1 else {}
    if delta is not None:
        rounded = {"regularizer": rounded_default(float(delta), data.shape[1])}
        problem = window.problem(1.0, **rounded)
        if options.solver is None or not resolve_solver(options.solver, problem).objection(problem):
            keywords |= rounded
    sigma = torch.stack(sigmas, 1).square().mean(1).sqrt()
    return dataclasses.replace(
        chosen, weight=torch.stack(weights, 1), sigma=sigma, keywords=keywords
    )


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
