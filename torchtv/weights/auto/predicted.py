"""The automatic rule for denoising: the predictor's settings, as the task's keywords."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchtv._base.networks import shipped
from torchtv._base.ranges import clipped, robust_range
from torchtv._base.tensors import abs2, image_sum, per_channel, per_image, tiny
from torchtv._base.tree import map_tensors
from torchtv.calls.batches import EachImage, of_image
from torchtv.calls.job import Job
from torchtv.models import regularizers
from torchtv.models.fidelity import checked_confidence
from torchtv.noise.local import local_mean
from torchtv.noise.margins import Margins, find_margins
from torchtv.solvers import driver, resolve_solver
from torchtv.solvers.registry import quickest_solver
from torchtv.weights.auto import predictor
from torchtv.weights.auto.networks import LEAST_SIDE
from torchtv.weights.auto.predictor import STRIDE, Context, Prediction, Predictor, Sheets
from torchtv.weights.auto.search import least
from torchtv.weights.auto.trial import DENOISING
from torchtv.weights.auto.window import typical_window
from torchtv.weights.base import Choice, spacing_of

_AT_ONCE = 2**21  # samples; more are read in strips, and their context in windows
_WINDOW, _WINDOWS, _REACH = 256, 4, 6 * STRIDE
_SMALL = 128**2  # samples; in a batch of such images, separate calls would cost the most
_DARKEST = 0.05  # of the mean brightness, added to all so that black has a finite weight
_AGREEING = 0.3  # the log of a ratio
_TRAINED = (regularizers.TV, regularizers.Channelwise, regularizers.LumaChroma)


@dataclass(frozen=True)
class Reading:
    """How the images are shown to the predictor, and what it has seen of the whole of each.

    Attributes:
        is_apart: Whether each channel is an image of its own.
        middle, span: As `predictor.unit_scale` gives them.
        margins: Parts far quieter than the rest, which would pass its noise off as detail.
    """

    is_apart: bool
    is_colour: bool
    middle: Tensor
    span: Tensor
    margins: Margins | None = None
    context: Context | None = None

    def sheets(self, job: Job) -> Sheets:
        images = _real_images(job.data.detach(), self.is_apart)
        images = predictor.standardised(images, self.middle.to(images), self.span.to(images))
        known = job.known
        if self.margins is not None:
            noisy = ~self.margins.where(job.data.detach().real)
            known = noisy if known is None else known & noisy
        if known is not None and self.is_apart:
            known = known.expand(job.data.shape).transpose(0, 1)
        step = spacing_of(job)[0] / _pixel(job)
        return predictor.as_sheets(images, known, step, is_colour=self.is_colour)

    def weights(self, job: Job) -> Tensor:
        """`Prediction.weights`, for the image or any tile of it."""
        sheets = self.sheets(job)
        count, _, height, width = sheets.main.shape[1:]
        rows = max(_AT_ONCE // width // STRIDE * STRIDE, 4 * _REACH)

        def strips(own: slice) -> Iterator[Tensor]:
            for top in range(0, height, rows):
                start = max(top - _REACH, 0)
                strip = _cut(sheets, own, slice(start, top + rows + _REACH), slice(None))
                found = _predict(strip, self.context).weights
                yield found[..., (top - start) // 2 : (top - start + rows) // 2, :]

        group = max(_AT_ONCE // (height * width), 1)
        groups = (slice(first, first + group) for first in range(0, count, group))
        return torch.cat([torch.cat(list(strips(own)), 3) for own in groups], 1)

    def unit(self, job: Job) -> Tensor:
        """`(images,)`: what turns the predictor's weights into the task's."""
        channels = 1 if self.is_apart else job.data.shape[1]
        factor = 3 if self.is_colour else math.sqrt(channels * (1 + job.data.is_complex()))
        return (
            factor * _pixel(job) * self.span.where(self.span > tiny(self.span), 0).to(job.data.real)
        )


@dataclass(frozen=True)
class Predicted(Choice):
    """Settings whose map is read anew from the image or the tile at hand.

    Attributes:
        is_rounded: Whether the map is that for Huber's function.
        factor: On the map, for a regulariser or a fit that the predictor was not trained on.
        brightness: The mean, which a Poisson fit needs.
    """

    takes_one_image, block = True, STRIDE

    reading: Reading
    is_rounded: bool = False
    factor: Tensor | float = 1.0
    brightness: Tensor | None = None

    def for_image(self, job: Job, index: int) -> "Predicted":
        if len(self.weight) == 1:
            return self
        of_image(EachImage(self.weight), "weight", job, index)  # refuses a batch of another length
        own = partial(map_tensors, lambda values: values[index : index + 1])
        return replace(own(self), keywords={name: own(v) for name, v in self.keywords.items()})

    def settings(self, job: Job) -> dict[str, object]:
        if (weights := self.recalled(job)) is None:
            weights = self.reading.weights(job)
        data, unit = job.data.detach(), self.reading.unit(job)
        maps = predictor.enlarged(weights[:, :, int(not self.is_rounded)], data.shape[2:])
        weight = (maps.to(unit) * per_image(unit, maps)).reshape(len(data), -1, *data.shape[2:])
        if (margins := self.reading.margins) is not None:
            share = margins.amplitude(data.real)
            weight = weight * (share if self.reading.is_apart else share.amax(1, keepdim=True))
        if self.brightness is not None:
            # To first order this fit is the Gaussian one over the result's own brightness.
            plain = job.with_options(noise="gaussian", regularizer=None, mu=None, bounds=None)
            apart = {"regularizer": "channelwise"} if self.reading.is_apart else {}
            light = _quick_result(replace(plain, data=data), weight, **apart).clamp_min(0)
            light = local_mean(light if self.reading.is_apart else light.mean(1, keepdim=True), 1)
            weight = weight / (light + _DARKEST * self.brightness.to(light))
        return {"weight": self.factor * weight * _trust(job, weight.shape[1]), **self.keywords}


def can_predict(job: Job) -> bool:
    """Whether this is denoising of an image or a volume, with the noise left to be found."""
    options, size = job.options, job.data.shape[2:]
    is_open = options.sigma is options.gain is None and options.noise in ("gaussian", "poisson")
    return job.is_denoising and is_open and len(size) > 1 and min(size[-2:]) >= LEAST_SIDE


def is_plain_batch(job: Job) -> bool:
    """Whether the predictor alone settles the job's images, which are small."""
    options, name = job.options, job.options.regularizer
    is_plain = options.noise == "gaussian" and options.solver is options.confidence is None
    is_trained = name is None or (isinstance(name, str) and name in ("tv", "lumachroma"))
    return can_predict(job) and is_plain and is_trained and job.data[0, 0].numel() <= _SMALL


def predicted(job: Job, *, is_apart: bool) -> Choice:
    """The settings for one image, or for a batch that `is_plain_batch`."""
    options, data, channels = job.options, job.data.detach(), job.data.shape[1]
    regularizer = regularizers.resolve_regularizer(options.regularizer, options.mu, channels)
    is_colour = isinstance(regularizer, regularizers.LumaChroma) and channels == 3 and not is_apart
    is_colour = is_colour and not data.is_complex()
    reading = Reading(is_apart, is_colour, *predictor.unit_scale(_real_images(data, is_apart)))
    if not (is_varied := reading.span > tiny(reading.span)).any():  # constant data has no noise
        return Choice(*data.real.new_zeros(2, len(data)))
    if options.noise == "gaussian":  # with photons, darkness explains a quiet part
        reading = replace(reading, margins=find_margins(data.real, job.known))
    sheets = reading.sheets(job)
    is_whole = sheets.main[0, :, 0].numel() <= _AT_ONCE
    found = _predict(sheets if is_whole else _windows(sheets), None)
    reading = replace(reading, context=found.context)

    def mean(values: Tensor) -> Tensor:
        return (image_sum(found.alive * values) / image_sum(found.alive)).to(data.real)

    variance = mean((2 * found.noise).exp()) * (1 + data.is_complex())
    sigma = (is_varied * reading.span * variance.sqrt()).reshape(len(data), -1)
    sigma = sigma.square().mean(1).sqrt()
    reported = sigma
    if options.return_info:  # where patches bear the network out, they tell the level more exactly
        measured = job.sigma()
        reported = measured.where((measured / sigma).log().abs() < _AGREEING, sigma)
    plain = torch.nn.functional.avg_pool2d(found.weights[:, :, 1], 4)[:, :, None]
    typical = (mean(plain).exp() * reading.unit(job)).reshape(len(data), -1)
    at_hand = [(job.data, found.weights)] if is_whole else []
    choice = Predicted(typical, reported, reading, at_hand=at_hand)

    def with_keywords(*, is_rounded: bool) -> Predicted:
        keywords: dict[str, object] = {"regularizer": "channelwise"} if is_apart else {}
        if is_rounded:
            delta = (found.delta.exp() * reading.span / _pixel(job)).clamp_min(tiny(data))
            sizes = delta if len(data) > 1 else float(delta)
            keywords["regularizer"] = regularizers.rounded_default(sizes, channels)
        if is_colour and options.mu is None:
            keywords["mu"] = found.chroma[:, int(not is_rounded)].exp().to(data.real) / 3
        return replace(choice, keywords=keywords, is_rounded=is_rounded)

    best = with_keywords(is_rounded=not is_apart)
    if options.regularizer is None and options.noise == "gaussian" and _is_solvable(job, best):
        return best
    own = with_keywords(is_rounded=False) if options.regularizer is None else choice
    if options.noise == "poisson":
        means = clipped(data, *robust_range(data, 2, tight=True)).flatten(2).mean(2)
        means = (means if is_apart else means.mean(1, keepdim=True)).clamp_min(tiny(data))
        own = replace(own, weight=own.weight / means, brightness=per_channel(means, data))
    if type(regularizer) not in _TRAINED or options.noise == "poisson":
        own = _matched(job, own, best, sigma)
    if _is_solvable(job, own):
        return own
    weight = per_channel(own.weight, data)
    return Choice(weight if is_apart else weight.flatten(), reported, keywords=own.keywords)


def _matched(job: Job, own: Predicted, best: Predicted, sigma: Tensor) -> Predicted:
    """With the factor that brings the caller's model nearest to the default's result."""
    window = typical_window(job)  # an extreme sample is an edge like any other, however high
    window = replace(window, data=clipped(window.data, *robust_range(job.data, 2, tight=True)))
    free = window.with_options(noise="gaussian", regularizer=None, mu=None)
    pilot = _quick_result(free, **replace(best, at_hand=[]).settings(free))  # type: ignore[arg-type]
    shape = cast(Tensor, replace(own, at_hand=[]).settings(window)["weight"])

    def error(factor: Tensor) -> tuple[Tensor, Tensor]:
        value = image_sum(abs2(_quick_result(window, factor * shape, **own.keywords) - pilot))
        return value, value

    # A regulariser of another degree has other units, which the noise's level settles.
    degree = regularizers.resolve_regularizer(job.options.regularizer, None, 1).degree
    first = sigma.clamp_min(tiny(sigma)) ** (1 - degree)
    factor = least(lambda factors: [error(factor) for factor in factors], first, (0.75, 1.2))
    return replace(own, weight=factor * own.weight, factor=float(factor))


def _quick_result(job: Job, weight: Tensor, **keywords: object) -> Tensor:
    problem = job.problem(weight, **keywords)
    return driver.solve(quickest_solver(problem), problem, DENOISING).result


def _is_solvable(job: Job, choice: Predicted) -> bool:
    """Whether the solver that the caller named, if any, takes such settings."""
    if job.options.solver is None:
        return True
    problem = job.problem(torch.ones_like(job.data.real[:, :1]), **choice.keywords)
    return not resolve_solver(job.options.solver, problem).objection(problem)


def _trust(job: Job, channels: int) -> Tensor | float:
    """The fit's strength around each sample. The predictor's weights are for a strength of 1."""
    confidence = checked_confidence(job.options.confidence, job.data)
    if confidence is None:
        return 1.0
    counted = ((confidence > 0) & confidence.isfinite()).expand(job.data.shape).to(job.data.real)
    power = 2 if job.options.noise == "gaussian" else 1
    sums = torch.stack([counted * confidence.detach().nan_to_num(posinf=0) ** power, counted])
    sums = sums if channels > 1 else sums.mean(2, keepdim=True)
    whole = (sums[0].sum() / sums[1].sum()).nan_to_num(1)
    total, count = (local_mean(part, 2) for part in sums)
    return torch.where(count > 1e-4, total / count, whole)


def _predict(sheets: Sheets, context: Context | None) -> Prediction:
    device = sheets.main.device
    with torch.autocast(device.type, enabled=False):
        context = context and Context(*(part.to(device) for part in context))
        return shipped(Predictor, device)(sheets, context)


def _cut(sheets: Sheets, own: slice, rows: slice, columns: slice) -> Sheets:
    main, *others = (x if x is None else x[:, own, :, rows, columns] for x in sheets[:4])
    return Sheets(main, *others, sheets.traits)  # type: ignore[arg-type, call-arg]


def _windows(sheets: Sheets) -> Sheets:
    """Parts from all over a large image, as the sheets of a small one."""
    count, _, *size = sheets.main.shape[1:]
    starts = [
        torch.linspace(0, max(n - _WINDOW, 0), _WINDOWS).int().unique().tolist() for n in size
    ]
    places = [(slice(y, y + _WINDOW), slice(x, x + _WINDOW)) for y in starts[0] for x in starts[1]]
    step = math.ceil(count * len(places) / _WINDOWS**2)
    owns = (slice(k * step // len(places) % count, None, step) for k in range(len(places)))
    parts = [_cut(sheets, own, *place) for own, place in zip(owns, places, strict=True)]
    joined = (None if x[0] is None else torch.cat(x, 1) for x in list(zip(*parts, strict=True))[:4])
    return Sheets(*joined, sheets.traits)  # type: ignore[arg-type, call-arg]


def _real_images(data: Tensor, is_apart: bool) -> Tensor:
    images = data.transpose(0, 1) if is_apart else data
    return torch.cat([images.real, images.imag], 1) if images.is_complex() else images


def _pixel(job: Job) -> float:
    return math.sqrt(math.prod(spacing_of(job)[-2:]))
