"""Any data term as weighted least squares, near a result that already fits the data."""

import torch
from torch import Tensor

from torchtv._base.ranges import robust_range
from torchtv._base.tensors import abs2, image_sum, per_image, probe, tiny
from torchtv.functionals import AbsoluteDistance, KullbackLeibler, SquaredDistance
from torchtv.functionals.intervals import Intervals
from torchtv.functionals.rician import RicianDistance, mean_magnitude
from torchtv.problem import Term

KNOWN = (SquaredDistance, KullbackLeibler, AbsoluteDistance, RicianDistance, Intervals)

_DARKEST = 0.02  # of the mean brightness, added to all so that black has a finite curvature
_INLYING = 0.01  # of the data's range: a residual below this counts as a square


def least_squares(fit: Term, x: Tensor, stiff: Tensor) -> Term:
    """The fit that has about the same slope at `x`, and its expected curvature.

    An exact sample gets the curvature `stiff`, one for each image.
    """
    f = fit.functional
    if isinstance(f, Intervals):
        precision = 1 / f.reach if f.precision is None else f.precision
        return Term(SquaredDistance(f.target, precision.sqrt()), fit.operator)
    assert isinstance(f, KNOWN[:-1])
    if isinstance(f, SquaredDistance) and not f.has_exact:
        return fit
    target, confidence = f.target, f.finite_confidence() * torch.ones_like(f.target.real)
    if isinstance(f, KullbackLeibler):
        floor = _DARKEST * per_image(target.flatten(1).mean(1), target) + tiny(target)
        confidence = confidence.sqrt() * (fit.operator(x).clamp_min(0) + floor).rsqrt()
    elif isinstance(f, AbsoluteDistance):
        low, high = robust_range(target, tight=True)
        floor = _INLYING * per_image(high - low, target) + tiny(target)
        confidence = confidence.sqrt() * (abs2(fit.operator(x) - target) + floor.square()) ** -0.25
    elif isinstance(f, RicianDistance):
        seen = fit.operator(x)
        target = target + seen - mean_magnitude(seen, f.sigma)
    if f.confidence is not None and f.has_exact:
        most = confidence.flatten(1).amax(1).maximum(stiff.sqrt())
        confidence = torch.where(f.confidence.isinf(), per_image(most, target), confidence)
    return Term(SquaredDistance(target, confidence), fit.operator)


def mean_curvature(fit: Term, x: Tensor) -> Tensor:
    """The mean diagonal of a least-squares fit's Hessian, were no sample missing: one an image."""
    passed = abs2(fit.operator(probe(x[:1]).expand_as(x).contiguous()))
    confidence = fit.holding(SquaredDistance).confidence
    if confidence is None:
        return image_sum(passed) / x[0].numel() + tiny(x)
    squares = confidence.square().expand_as(passed)
    share = image_sum(squares > 0) / squares[0].numel()
    return image_sum(squares * passed) / (share * x[0].numel()) + tiny(x)
