"""Plain denoising, in which the network sees the data and what a convex result took from it."""

from dataclasses import replace

from torch import Tensor

from torchtv._base.tensors import abs2, safe_sqrt
from torchtv.learned.network import ANY_NOISE
from torchtv.learned.prior import Prior, Shown, View
from torchtv.noise.local import local_mean
from torchtv.problem import Problem

_RADIUS = 5  # of each of the two means around a sample
_LEFT = 1.15  # a good convex result leaves some of the noise in


def improved(problem: Problem, start: Tensor, prior: Prior, view: View, strength: float) -> Tensor:
    """The mean of two passes on unlike views. As far as they disagree, the convex `start` stays."""
    data, confidence = problem.target, problem.distance.confidence
    known = None if confidence is None else (confidence > 0).expand(data.shape)
    data, is_shared = data if known is None else data.where(known, start), view.is_colour(data)
    level = strength * residual_level(data - start, known, is_shared=is_shared)
    shown, turned = (
        Shown(data, level, data - start),
        replace(view, origin=(1, 1), is_transposed=True),
    )
    first, second = (prior.denoised(shown, ANY_NOISE, own) for own in (view, turned))
    change = (first + second) / 2 - start
    agreed, disputed = (_around(abs2(x / level), is_shared) for x in (change, first - second))
    share = agreed / (agreed + disputed).clamp_min(1e-12)
    clean = start + change * (share if known is None else share * known)
    return problem.within_bounds(problem.distance.keep_exact(clean))


def residual_level(residual: Tensor, known: Tensor | None, *, is_shared: bool) -> Tensor:
    """The noise's deviation around each sample, in either part of a complex one."""
    squares = _around(abs2(residual), is_shared) / (1 + residual.is_complex())
    if known is not None:
        squares = squares / _around(known.to(squares), is_shared).clamp_min(1e-3)
    return _LEFT * safe_sqrt(squares)


def _around(values: Tensor, is_shared: bool) -> Tensor:
    """The local mean within each slice, and over the channels if they share it."""
    values = values.mean(1, keepdim=True) if is_shared else values
    sheets = values.reshape(-1, 1, *values.shape[-2:])
    return local_mean(local_mean(sheets, _RADIUS), _RADIUS).reshape(values.shape)
