"""One frame's motion against a reference, by robust Gauss-Newton steps.

A motion is a 3 × 3 matrix in float64 on the CPU. It acts on coordinates that are centred on the
frame and scaled by its half-diagonal, so that it is the same at every level of a pyramid.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import tiny
from torchtv.frames.filters import box_mean
from torchtv.operators.samplers.warp import pixel_grid, project

_ENTRIES = torch.eye(8, dtype=torch.float64, device="cpu")  # of the matrix, but its last
_SHIFT = _ENTRIES[[2, 5]]
_SCALE, _TURN = _ENTRIES[[0]] + _ENTRIES[[4]], _ENTRIES[[1]] - _ENTRIES[[3]]
MODELS = {
    "none": _ENTRIES[:0],
    "scale": _SCALE,
    "shift": _SHIFT,
    "similarity": torch.cat([_SHIFT, _SCALE, _TURN]),
    "affine": _ENTRIES[:6],
    "homography": _ENTRIES,
}
"""The directions in which each kind of motion may differ from the identity."""

IDENTITY = torch.eye(3, dtype=torch.float64, device="cpu")

_MOST_POINTS = 2**15
_PRICE = 12.0  # of a parameter, in χ²: three deviations, since smoothing correlates the residuals
_SLACK = 0.15  # the share of the detail's power that half a pixel of error leaves as residual
_FAINT = 2.0
_MOST_EVIDENCE = 3000  # points; a motion that explains less of the residual is not worth having
_SETTLED = 2e-3  # pixels


class Lookup(NamedTuple):
    """A reference. `at(points)` stacks its value, its two slopes, and 1 where those are known."""

    at: Callable[[Tensor], Tensor]
    to_pixels: Tensor


class Fit(NamedTuple):
    """A motion, the correlation of detail under it, and the number of points that it rests on."""

    motion: Tensor
    correlation: float
    points: float

    @property
    def significance(self) -> float:
        """Fisher's z, with eight smoothed points as one."""
        return math.atanh(min(max(self.correlation, 0), 0.999)) * math.sqrt(self.points / 8)


def to_pixels(shape: Sequence[int], zoom: float = 1.0) -> Tensor:
    """From centred coordinates to the pixels of a frame of this shape, resized by `zoom`."""
    radius, (row, column) = zoom * math.hypot(*shape) / 2, ((zoom * n - 1) / 2 for n in shape)
    return IDENTITY.new_tensor([[radius, 0, row], [0, radius, column], [0, 0, 1]])


def normalised(transforms: Tensor) -> Tensor:
    return transforms / transforms[..., 2:, 2:]


def fit_motion(
    frame: Tensor,
    own: Tensor,
    reference: Lookup,
    motion: Tensor,
    models: Sequence[str],
    steps: int,
    faint: float = _FAINT,
) -> Fit:
    """Improve a motion. Each step takes the simplest of the `models` that the data bear out.

    `frame` stacks the `(h, w)` values and their weights, and `own` is its `to_pixels`. Detail
    counts half where its power is `faint` times the residual's.
    """
    stride = math.ceil(math.sqrt(frame[0].numel() / _MOST_POINTS))
    values, known = frame[:, ::stride, ::stride]
    thinning = IDENTITY.new_tensor([stride, stride, 1]).diag()
    centred = project((own.inverse() @ thinning)[:2].to(frame), pixel_grid(values.shape, frame))
    centred = torch.cat([centred, torch.ones_like(centred[:1])])
    unit, fit = float(reference.to_pixels[0, 0]), Fit(motion, 0.0, 0.0)
    for _ in range(steps):
        found = reference.at(project((reference.to_pixels @ motion).to(frame), centred))
        shared = known * found[3]
        detail = _detail(torch.cat([values[None], found[:3]]), shared)
        if (count := float((shared > 0).sum())) < 16 or not detail[:2].flatten(1).any(1).all():
            return Fit(motion, 0.0, 0.0)
        gain, residual, weights, correlation = _compared(detail[0], detail[1], shared, faint)
        jacobian = _jacobian(motion.to(frame), centred, gain * unit * detail[2:])
        columns = (torch.cat([jacobian, residual[None]]) * weights.sqrt()).flatten(1)
        products = (columns @ columns.mT).cpu().double()
        moved = _best_step(products, float(weights.sum()), motion, models)
        change, motion = float((moved - motion).abs().max()), moved
        if not (change < 1 and torch.linalg.det(motion) > 0.1):
            return Fit(fit.motion, 0.0, 0.0)
        fit = Fit(motion, correlation, count)
        if change * float(own[0, 0]) < _SETTLED * (1 if steps < 4 else 10):
            break
    return fit


def _detail(planes: Tensor, shared: Tensor) -> Tensor:
    """Less their local means, so that no glow, vignette or change of level passes for motion."""
    sums = box_mean(torch.cat([planes * shared, shared[None]]), 4)
    return (planes - sums[:-1] / sums[-1].clamp_min(1e-6)) * (shared > 0)


def _compared(
    own: Tensor, other: Tensor, shared: Tensor, faint: float
) -> tuple[Tensor, Tensor, Tensor, float]:
    """The gain on `other`, the residual, weights that ignore intruders, and the correlation."""
    floor, is_shared = tiny(own), shared > 0

    def gain_under(weights: Tensor) -> Tensor:
        return ((weights * own**2).sum() / (weights * other**2).sum().clamp_min(floor)).sqrt()

    gain = (own.abs().sum() / other.abs().sum()).clamp_min(floor)
    first, second, both = box_mean(torch.stack([own**2, other**2, own * other]), 1)
    for _ in range(2):
        misfit = (first - 2 * gain * both + gain**2 * second).clamp_min(0)
        typical = misfit[is_shared][::3].median()
        allowed = typical + _SLACK * first.minimum(gain**2 * second)
        weights = shared / (1 + misfit / (4 * allowed + floor)).square()
        gain = gain_under(weights)
    # Contrast is evened out, so that the larger area decides and not the brighter object.
    power = first + gain**2 * second
    even = shared / (power + power[is_shared].mean() + floor)
    norms = (even * own**2).sum().sqrt() * (even * other**2).sum().sqrt()
    correlation = float((even * own * other).sum() / norms.clamp_min(floor))
    # Where the reference holds only noise, as between stars, its slopes tell nothing.
    weights = weights / (1 + (faint * typical / (gain**2 * box_mean(second, 1) + floor)).square())
    return gain, own - gain * other, weights, correlation


def _jacobian(motion: Tensor, centred: Tensor, slopes: Tensor) -> Tensor:
    """The values' derivatives by the matrix's first eight entries."""
    depth = (motion[2, :, None, None] * centred).sum(0).clamp_min(0.1)
    outward = -(slopes * project(motion, centred)).sum(0, keepdim=True)
    return ((torch.cat([slopes, outward]) / depth)[:, None] * centred).flatten(0, 1)[:8]


def _best_step(products: Tensor, count: float, motion: Tensor, models: Sequence[str]) -> Tensor:
    hessian, gradient = products[:8, :8], products[:8, 8]
    hessian = hessian + (1e-7 * hessian.trace() + 1e-300) * _ENTRIES
    current = (motion - IDENTITY).flatten()[:8]

    def solved(model: str) -> tuple[Tensor, float]:
        basis = MODELS[model]
        target = basis @ (gradient + hessian @ current)
        entries = torch.linalg.solve(basis @ hessian @ basis.mT, target) @ basis
        step = entries - current
        return entries, float(products[8, 8] + step @ (hessian @ step - 2 * gradient))

    found = {model: solved(model) for model in models}
    variance = max(min(cost for _, cost in found.values()), 0) / min(max(count, 1), _MOST_EVIDENCE)
    best = min(found, key=lambda model: found[model][1] + _PRICE * variance * len(MODELS[model]))
    return IDENTITY + torch.cat([found[best][0], current.new_zeros(1)]).reshape(3, 3)
