"""Refining the motion against combined frames, which are less noisy and aliased than one."""

import math
from functools import partial

import torch
from torch import Tensor

from torchtv import solvers
from torchtv._base.tensors import tiny
from torchtv.frames.align import in_pixels, models_of
from torchtv.frames.burst import Burst
from torchtv.frames.compare import Comparison
from torchtv.frames.filters import is_inside, looked_up
from torchtv.frames.merge import Merged, merge
from torchtv.frames.motion import IDENTITY, Lookup, fit_motion, normalised, to_pixels
from torchtv.models.combining import combining
from torchtv.models.starts import fill_holes
from torchtv.operators.samplers import bspline

_LEAST_FRAMES = 4
_PIXELS = 2**18  # up to which the grid is twice as fine; in larger frames aliasing averages out
_SOLVER_STEPS, _MOTION_STEPS = 6, 2


@torch.no_grad()
def refine(burst: Burst, transforms: Tensor, kind: str) -> Tensor:
    """The transforms, after each half of the frames has been fitted to the other's result.

    A result that held the frame's own noise would pull it aside.
    """
    kept = transforms.isfinite().flatten(1).all(1).nonzero()[:, 0].tolist()
    if len(kept) < _LEAST_FRAMES:
        return transforms
    grey, zoom = burst.in_grey(), 2 if math.prod(burst.shape) <= _PIXELS else 1
    comparison, own, first = (
        Comparison(grey, transforms),
        to_pixels(burst.shape),
        grey.first.picture,
    )
    level, unit = first.mean(), (first - first.mean()).abs().amax().clamp_min(tiny(first))
    motions = normalised(IDENTITY + own.inverse() @ (transforms - IDENTITY) @ own)
    noise = comparison.sigma / float(unit)

    def only(indices: list[int]) -> Tensor:
        some = torch.full_like(motions, math.nan)
        some[indices] = in_pixels(motions[indices], burst.shape)
        return some

    for fixed, moving in ((kept[::2], kept[1::2]), (kept[1::2], kept[::2])):
        merged = merge(comparison.frames(only(fixed)), grey, zoom)
        scene = _smooth_scene(merged._replace(values=(merged.values - level) / unit), noise)
        at = partial(_spline_at, bspline.prefilter(scene, False), _differences(scene[0], zoom))
        lookup = Lookup(at, to_pixels(burst.shape, zoom))
        for index, frame, _ in grey.aligned(only(moving)):
            planes = torch.cat([(frame.picture - level) / unit, (frame.weights > 0).to(first)])
            fit = fit_motion(planes, own, lookup, motions[index], models_of(kind), _MOTION_STEPS)
            motions[index] = fit.motion
    motions = normalised(motions[0].inverse() @ motions)
    motions[0] = IDENTITY
    return in_pixels(motions, burst.shape)


def _smooth_scene(merged: Merged, noise: float) -> Tensor:
    """The scene as the camera blurs it, under a quadratic prior of Wiener's weight."""
    values = fill_holes(merged.values[None], merged.weights[None] > 0)
    slope = math.hypot(*(float(values.diff(dim=axis).square().mean().sqrt()) for axis in (2, 3)))
    weight = min(max((noise / max(slope, 1e-12)) ** 2, 0.05), 10.0)
    problem = combining(
        values, weight, offsets=merged.offsets, confidence=merged.weights.sqrt(), regularizer="h1"
    )
    return solvers.InexactADMM()(problem, tol=0, max_iter=_SOLVER_STEPS).result


def _differences(scene: Tensor, lag: int) -> Tensor:
    """Central differences over whole pixels of a frame."""
    steps = [(scene.roll(-lag, axis) - scene.roll(lag, axis)) / (2 * lag) for axis in (1, 2)]
    return torch.cat(steps)


def _spline_at(coefficients: Tensor, steps: Tensor, points: Tensor) -> Tensor:
    """As a `Lookup` asks.

    The scene's noise is least between its samples, and its true slopes would draw a frame there.
    Differences over whole pixels do not. Backpropagation to the points gives them the true size.
    """
    with torch.inference_mode(False), torch.enable_grad():
        moving = points.clone().requires_grad_()
        source = coefficients.clone() if coefficients.is_inference() else coefficients
        found = bspline.gather(source, moving.flatten(1).mT[None], False)
        (slopes,) = torch.autograd.grad(found.sum(), moving)
    known = is_inside(points, coefficients.shape[2:], 4).to(points)
    values, differences = found.detach().reshape(1, *known.shape), looked_up(steps, points) * known
    size = (slopes * differences).sum() / differences.square().sum().clamp_min(tiny(points))
    return torch.cat([values, size.clamp_min(1) * differences, known[None]])
