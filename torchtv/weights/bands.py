"""The automatic settings for many bands: a basis that decorrelates them, and a weight for each.

Bands of one scene are nearly mixtures of a few pictures, and their noise is not. So the principal
components part the two, once each band is divided by its noise.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtv import models
from torchtv.calls.job import Job, WeightRule
from torchtv.calls.options import Options
from torchtv.models.bands import MANY, Bands, is_shared
from torchtv.models.fidelity import checked_confidence
from torchtv.noise import estimate_sigma
from torchtv.operators import Gradient
from torchtv.solvers import ChambollePock
from torchtv.weights.base import Automatic, Choice
from torchtv.weights.registry import RULES

PEAK, EDGE, FALL = 2.0, 16.0, 0.5
"""The weight's map, in units of the noise. From `scripts/calibrate_bands.py`."""

_PILOT_STEPS = 30
_MOST_PIXELS, _PIXELS_PER_BAND = 2**17, 4
_FLATTENING = 3.0  # the weight that leaves a thousandth of unit noise's power
_COPIED = 0.02  # of a band's own noise: with less left by the others, they share its noise
_CODING_GAIN = 0.2  # the fall in the mean log variance that is worth mixing the bands for


def bands_rule(channels: int, options: Options) -> WeightRule | None:
    """This rule, if there are many channels and the caller has left the model open."""
    given = options.regularizer, options.mu, options.bounds
    is_open = options.noise == "gaussian" and all(value is None for value in given)
    return Decorrelated() if channels >= MANY and is_open else None


class Decorrelated(Automatic):
    """It leaves bands to the usual rule if they have little in common."""

    @torch.no_grad()
    def choose(self, job: Job) -> WeightRule:
        found = _principal_components(job) if job.options.regularizer is None else None
        if found is None:
            return RULES["auto"]().choose(job)
        bands, is_signal = found
        sigma = bands.sigma.square().mean().sqrt().to(job.data)[None]
        components, factors = bands.components(job.data.detach()), []
        known = None if job.known is None else job.known[:, :1]
        confidence = checked_confidence(job.options.confidence, job.data)
        own = job.with_options(
            sigma=sigma, confidence=None if confidence is None else confidence[:, :1], solver=None
        )
        for component, has_signal in zip(components.split(1, 1), is_signal.tolist(), strict=True):
            factor = _FLATTENING
            if has_signal:
                choice = RULES["auto"]().choose(replace(own, data=component, known=known))
                assert isinstance(choice, Choice)
                factor = min(float(choice.weight.mean() / sigma), 0.9 * factor)
            factors.append(factor)
        bands = replace(bands, factors=bands.sigma.new_tensor(factors)[:, None])
        return _Guided(sigma, sigma, bands, keywords={"regularizer": bands})


@dataclass(frozen=True)
class _Guided(Choice):
    """With a weight that falls at the edges of a first result, which the components share."""

    takes_one_image = True

    bands: Bands

    def settings(self, job: Job) -> dict[str, object]:
        strong, data = self.bands.factors[:, 0] < _FLATTENING, job.data.detach()
        if not strong.any():
            return super().settings(job)
        sigma, ndim = float(self.sigma), data.ndim - 2
        components = self.bands.components(data)[:, strong.to(data.device)] / sigma
        factors = self.bands.factors[strong].to(data).reshape(1, -1, *[1] * ndim)
        spacing = job.options.spacing
        problem = models.denoising(components, factors, regularizer="channelwise", spacing=spacing)
        pilot = ChambollePock()(problem, tol=0, max_iter=_PILOT_STEPS).result
        edges = Gradient(ndim, spacing)(pilot).flatten(1, 2).square().sum(1, keepdim=True)
        return {"weight": sigma * PEAK / (1 + edges / EDGE) ** FALL, **self.keywords}


def _principal_components(job: Job) -> tuple[Bands, Tensor] | None:
    """The basis, and which of its components stand above the noise."""
    data, count = job.data.detach(), job.data.shape[1]
    if data.is_complex() or not is_shared(checked_confidence(job.options.confidence, data)):
        return None
    known = None if job.known is None else job.known[:1, :1]
    pixels = _samples(data, known, 1)
    if pixels.shape[1] < _PIXELS_PER_BAND * count:
        return None
    covariance = torch.cov(pixels)
    if (sigma := job.given("sigma")) is not None:
        sigma = sigma.cpu().double().expand(count)
    else:
        apart = estimate_sigma(data.transpose(0, 1), data.ndim - 2, known).cpu().double()
        sigma = _band_noise(covariance, pixels.shape[1], apart)
    if sigma is None or not sigma.any():
        return None
    sigma = sigma.where(sigma > 0, 1e-3 * sigma[sigma > 0].min())  # a dead band stays as it is
    whitened = covariance / (sigma[:, None] * sigma)
    variances, basis = torch.linalg.eigh(whitened)
    if not _is_compact(variances, whitened.diag()):
        return None
    basis, is_signal = basis.mT.flip(0), variances.flip(0) > _noise_edge(*pixels.shape)
    # What is too faint to show in single pixels may show in the means of blocks.
    faint, blocks = ~is_signal, _samples(data, known, 2)
    if 1 < (left := int(faint.sum())) < blocks.shape[1]:
        variances, turn = torch.linalg.eigh(torch.cov(basis[faint] / sigma @ blocks))
        basis[faint] = turn.mT.flip(0) @ basis[faint]
        is_signal[faint] = variances.flip(0) > _noise_edge(left, blocks.shape[1])
    return Bands(basis, sigma[:, None], sigma[:, None]), is_signal


def _samples(data: Tensor, known: Tensor | None, block: int) -> Tensor:
    """`(C, N)`: of the known blocks of one image, the sums, scaled so that noise keeps its size."""
    values = data[0] if known is None else data[0].masked_fill(~known[0], math.nan)
    for axis in range(1, values.ndim):
        side = min(block, values.shape[axis])
        values = values.unfold(axis, side, side).sum(-1) / math.sqrt(side)
    values = values.flatten(1)
    values = values[:, :: values.shape[1] // _MOST_PIXELS | 1].cpu().double()
    return values[:, values[0].isfinite()]


def _noise_edge(bands: int, samples: int) -> float:
    """Marchenko and Pastur's greatest variance among the components of unit noise."""
    return (1 + math.sqrt(bands / samples)) ** 2


def _is_compact(components: Tensor, bands: Tensor) -> bool:
    """Whether the components hold the signal in fewer variances than the bands do."""
    # Logarithms tell where the signal is strong, and squares where it is faint.
    gain = bands.clamp_min(1).log().mean() - components.clamp_min(1).log().mean()
    peaks = [(own - 1).clamp_min(0).square().sum() for own in (components, bands)]
    return bool(gain > _CODING_GAIN or peaks[0] > 2 * peaks[1])


def _band_noise(covariance: Tensor, samples: int, apart: Tensor) -> Tensor | None:
    """What neither a pixel's neighbours nor its other bands explain. `apart` is the first."""
    spread = covariance.diag().sqrt()
    if not (is_alive := spread > 0).any():
        return None
    spread = spread.where(is_alive, 1)
    correlation = covariance / (spread[:, None] * spread)
    precision = torch.linalg.inv(correlation + 1e-10 * torch.eye(len(spread)).to(spread))
    left = spread * (samples / (samples - len(spread)) / precision.diag()).sqrt() * is_alive
    if (left < _COPIED * apart).sum() > is_alive.sum() / 2:
        return None
    return left.where(left > _COPIED * apart, apart).minimum(apart)
