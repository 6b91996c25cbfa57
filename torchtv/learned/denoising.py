"""Plain denoising, in which the network sees the data and what a convex result took from it."""

from dataclasses import replace

from torch import Tensor

from torchtv._base.tensors import abs2, per_image, safe_sqrt, tiny
from torchtv.learned.network import AGAIN, ANY_NOISE, LEFT
from torchtv.learned.prior import Prior, Shown, View
from torchtv.noise.local import local_mean
from torchtv.problem import Problem

_RADIUS = 5  # of each of the two means around a sample


def improved(problem: Problem, start: Tensor, prior: Prior, view: View, strength: float) -> Tensor:
    """A pass that improves on the convex `start`, and one on that. As they disagree, it stays."""
    data, confidence = problem.target, problem.distance.confidence
    known = None if confidence is None else (confidence > 0).expand(data.shape)
    data = data if known is None else data.where(known, start)
    first = after(start, data, known, prior, ANY_NOISE, view, strength)
    second = after(first, data, known, prior, AGAIN, view, strength)
    change, is_shared = second - start, view.is_colour(data)
    unit = (data - start).detach().abs().flatten(1).amax(1)
    unit = per_image(unit.clamp_min(tiny(unit)), data)
    agreed, disputed = (_around(abs2(x / unit), is_shared) for x in (change, second - first))
    clean = start + change * (agreed / (agreed + disputed).clamp_min(1e-12))
    return problem.within_bounds(problem.distance.keep_exact(clean))


def after(
    last: Tensor,
    data: Tensor,
    known: Tensor | None,
    prior: Prior,
    role: int,
    view: View,
    strength: float = 1.0,
) -> Tensor:
    """One pass, at the level of what the `last` result took away. A second one has another view."""
    level = strength * residual_level(data - last, known, is_shared=view.is_colour(data))
    view = replace(view, origin=(1, 1), is_transposed=True) if role == AGAIN else view
    clean = prior.denoised(Shown(data, level, data - last), role, view)
    return clean if known is None else clean.where(known, last)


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
