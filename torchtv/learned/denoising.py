"""Plain denoising, in which the network sees the data and what a convex result took from it."""

from dataclasses import replace

from torch import Tensor

from torchtv._base.tensors import abs2, safe_sqrt
from torchtv.learned.network import AGAIN, ANY_NOISE, LEFT
from torchtv.learned.prior import Prior, Shown, View
from torchtv.noise.local import local_mean
from torchtv.problem import Problem

_RADIUS = 5  # of each of the two means around a sample


def improved(problem: Problem, start: Tensor, prior: Prior, view: View, strength: float) -> Tensor:
    """Two passes on unlike views: the first improves on the convex `start`, the second on that."""
    data, confidence = problem.target, problem.distance.confidence
    known = None if confidence is None else (confidence > 0).expand(data.shape)
    data, is_shared = data if known is None else data.where(known, start), view.is_colour(data)
    clean, turned = start, replace(view, origin=(1, 1), is_transposed=True)
    for role, own in (ANY_NOISE, view), (AGAIN, turned):
        level = strength * residual_level(data - clean, known, is_shared=is_shared)
        clean = prior.denoised(Shown(data, level, data - clean), role, own)
        clean = clean if known is None else clean.where(known, start)
    return problem.within_bounds(problem.distance.keep_exact(clean))


def residual_level(residual: Tensor, known: Tensor | None, *, is_shared: bool) -> Tensor:
    """The noise's deviation around each sample, in either part of a complex one."""
    squares = _around(abs2(residual), is_shared) / (1 + residual.is_complex())
    if known is not None:
        squares = squares / _around(known.to(squares), is_shared).clamp_min(1e-3)
    return LEFT * safe_sqrt(squares)


def _around(values: Tensor, is_shared: bool) -> Tensor:
    """The local mean within each slice, and over the channels if they share it."""
    values = values.mean(1, keepdim=True) if is_shared else values
    sheets = values.reshape(-1, 1, *values.shape[-2:])
    return local_mean(local_mean(sheets, _RADIUS), _RADIUS).reshape(values.shape)
