"""The automatic rule of `inpaint`: total variation, bending, or both.

Total variation carries an edge across a hole but flattens a slope. Bending does the opposite. On
most photographs their sum beats either, so that is the default, and holes planted in the known part
of the image tell whether one alone is better.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv._base.ranges import clipped, robust_range
from torchtv._base.tensors import abs2, image_sum, per_image, tiny
from torchtv.calls.job import Job, Outcome
from torchtv.solvers import resolve_solver
from torchtv.weights.auto.exact import Exact
from torchtv.weights.auto.holdout import best_candidate, rough_solution
from torchtv.weights.auto.window import typical_window
from torchtv.weights.base import Automatic, spacing_of

BLEND = 1.0
"""The default bending, times the image's mean slope. From `scripts/calibrate.py`."""

_DRAWN = 0.1  # the share of neighbours that differ
_LEAD = 0.15  # the share of the blend's lead on TV that bending alone is credited with
_ALONE = 1e6  # a bending beside which total variation has no say
_WIDEST, _SPACING = 14, 2.5  # of the planted holes, in samples and in their own widths


class Filling(Automatic):
    """Choose each image's bending, and keep the known samples exactly."""

    def choose(self, job: Job) -> Exact:
        if job.known is None or (job.known != job.known[:, :1]).any():
            return Exact()  # there are no holes, or the channels have different ones
        job = dataclasses.replace(job, known=job.known[:, :1])
        assert job.known is not None
        with torch.no_grad():
            tame = dataclasses.replace(job, data=clipped(job.data, *robust_range(job.data)))
            unit = min(spacing_of(job)) ** 3 / mean_slope(tame.data)
            shares = unit.new_tensor([BLEND, 0, _ALONE])
            errors = _errors(typical_window(tame), _hole_width(job.known), shares[:, None] * unit)
            best = torch.where(_favours_bending(errors.sum(2)), 2, best_candidate(errors[:2]))
            best = torch.where(_is_drawn(tame.data, job.known), 1, best)
        bending = shares[best] * unit if (best != 1).any() else None
        bent = Bent(bending, bool((best == 2).all()))
        if job.options.solver is None:
            return bent
        problem = bent.problem(job)
        return Exact() if resolve_solver(job.options.solver, problem).objection(problem) else bent


@dataclass(frozen=True)
class Bent(Exact):
    """`Exact`, with this bending, or with bending alone."""

    bending: Tensor | None
    is_alone: bool

    def model(self) -> dict[str, object]:
        if self.is_alone:
            return {"regularizer": "biharmonic"}
        return {} if self.bending is None else {"bending": self.bending}

    def solve(self, job: Job) -> Outcome:
        if self.is_alone and job.known is not None:  # so smooth a field shows errors of `tol`
            share = float((~job.known).float().mean())
            job = job.with_options(tol=job.options.tol * max(math.sqrt(share), 0.1))
        return super().solve(job)


def mean_slope(images: Tensor) -> Tensor:
    """The mean absolute difference between neighbours, for each image; 1 for a constant one."""
    axes = [axis for axis in range(2, images.ndim) if images.shape[axis] > 1]
    slopes = (images.diff(dim=axis).abs().flatten(1).mean(1) / len(axes) for axis in axes)
    slope = sum(slopes, images.real.new_zeros(len(images)))
    return torch.where(slope > tiny(slope), slope, 1)


def _favours_bending(errors: Tensor) -> Tensor:
    """Whether bending alone is best or nearly so. Its lead on TV grows in wider holes."""
    blend, variation, bending = errors.clamp_min(tiny(errors)).log()
    return (bending < blend + _LEAD * (variation - blend).relu()) & (bending < variation)


def _is_drawn(images: Tensor, known: Tensor) -> Tensor:
    """Whether nearly all known neighbours are equal, which leaves planted holes little to cross."""
    axes, level = range(2, images.ndim), 1e-3 * per_image(mean_slope(images), images)
    pairs = [known.narrow(a, 1, known.shape[a] - 1) & ~known.diff(dim=a) for a in axes]
    steps = (images.diff(dim=a).abs().amax(1, True) > level for a in axes)
    differing = sum(image_sum(step & pair) for step, pair in zip(steps, pairs, strict=True))
    return torch.as_tensor(differing < _DRAWN * sum(map(image_sum, pairs)))


def _hole_width(known: Tensor) -> list[int]:
    """For each image, the side of a cube with its holes' ratio of volume to surface."""
    axes = range(2, known.ndim)
    faces = sum(image_sum(known.diff(dim=axis)) for axis in axes) + known.new_ones(len(known))
    return (2 * len(axes) * image_sum(~known) / faces).round().clamp(1, _WIDEST).long().tolist()


def _errors(window: Job, widths: list[int], bendings: Tensor) -> Tensor:
    """`(candidates, B, holes)`: the squared error in each hole of a lattice."""
    assert window.known is not None
    data, count = window.data, len(bendings)
    labels = torch.stack([_lattice(data.shape[2:], width) for width in widths])[:, None]
    labels = labels.to(data.device) * window.known
    labels = labels * (window.known & (labels == 0)).flatten(1).any(1).view(
        -1, *[1] * (data.ndim - 1)
    )

    def stacked(values: Tensor) -> Tensor:
        return values.expand(count, *values.shape).flatten(0, 1)

    problem = window.model(
        stacked(data),
        mask=stacked(~window.known | (labels > 0)),
        bending=bendings.flatten(),
        confidence=math.inf,
        spacing=window.options.spacing,
    )
    squares = abs2(rough_solution(problem) - stacked(data)).sum(1).flatten(1)
    sums = squares.new_zeros(len(squares), int(labels.max()) + 2)
    return sums.scatter_add_(1, stacked(labels).flatten(1), squares)[:, 1:].unflatten(
        0, (count, -1)
    )


def _lattice(size: torch.Size, width: int) -> Tensor:
    """Cubes numbered from 1, with 0 between them. They keep clear of the edges."""
    labels, inside = torch.zeros((), dtype=torch.int64), torch.tensor(True)
    for length in size:
        side = max(min(width, length // 6), 1)
        period, place = math.ceil(_SPACING * side), torch.arange(length)
        within = (place % period >= period - side) & (place < length - 2)
        labels = labels[..., None] * (length // period + 1) + place // period
        inside = inside[..., None] & (within | (length < 6))
    return (labels + 1) * inside
