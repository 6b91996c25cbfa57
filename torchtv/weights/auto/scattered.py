"""The automatic rule of `resample`, where the samples show the result itself, with no blur.

The power laws of `sampled` suit photographs. A smooth field wants bending alone, and a survey whose
tracks disagree wants more smoothing than its local noise suggests. So the laws' choice competes
with a few others, on blocks of samples that are held out of some small windows. Where splines
cannot fit dense samples to their noise, the Fourier basis is tried too.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from torchtv import models
from torchtv._base.tensors import abs2
from torchtv.calls.job import Job
from torchtv.models.fidelity import checked_confidence
from torchtv.operators.differences.gradient import Spacing
from torchtv.weights.auto.holdout import best_candidate, rough_solution
from torchtv.weights.auto.sampled import Sampled
from torchtv.weights.base import Choice

_FACTORS = (1.0, 8.0, 64.0)  # on the laws' weight and bending
_SPLINES = (4e-3, 0.1, 2.5, 60.0)  # bending alone, over the area of a sample
_FOLDS, _SAMPLES, _SIDE = 4, 1500, 64
_LEAST_SAMPLES = 12
_DISAGREEING = 16.0  # a residual of this many weights shows far more noise than the laws were told
_UNEXPLAINED = 2.0  # noise levels of residual, from which the basis is in doubt
_DENSE = 0.8  # samples a pixel
_BAND_LIMITED = 0.4  # of the splines' squared residual, with as many unknowns


@dataclass(frozen=True)
class Scattered(Sampled):
    """`Sampled`, checked on held-out samples. `positions` is `(B or 1, M, 2)`."""

    positions: Tensor
    shape: tuple[int, ...]
    chooses_basis: bool = False

    def choose(self, job: Job) -> Choice:
        with torch.no_grad():
            sigma = job.sigma()
            law = self.laws(job, sigma)
            weight, bending, misfit = self._cross_validated(job, *law)
            explained = torch.maximum(_UNEXPLAINED * sigma, _DISAGREEING * law[0])
            fourier = self._band_limited(job, law[0], misfit > explained)
        settings: dict[str, object] = {"bending": torch.where(fourier, 0, bending)}
        if fourier.any():
            names = tuple("fourier" if own else "spline" for own in fourier.tolist())
            settings["basis"] = names if "spline" in names else "fourier"
        return Choice(torch.where(fourier, law[0], weight), sigma, keywords=settings)

    def _band_limited(self, job: Job, weight: Tensor, in_doubt: Tensor) -> Tensor:
        """The images that a trigonometric polynomial fits far better than splines do."""
        dense = self.positions.shape[1] >= _DENSE * math.prod(self.shape)
        if not (self.chooses_basis and dense and in_doubt.any()):
            return torch.zeros_like(in_doubt)
        problems = (job.problem(weight, basis=basis) for basis in ("spline", "fourier"))
        spline, fourier = (problem.fit.value(rough_solution(problem)) for problem in problems)
        return in_doubt & (fourier < _BAND_LIMITED * spline)

    def _cross_validated(self, job: Job, weight: Tensor, bending: Tensor) -> tuple[Tensor, ...]:
        """Each image's weight and bending, and the RMS residual of the laws' own."""
        trust = checked_confidence(job.options.confidence, job.data)
        trust = torch.ones_like(job.data.real) * (
            1 if trust is None else trust.nan_to_num(posinf=1)
        )
        choices = []
        for index, values in enumerate(job.data.flatten(2)):
            points = self.positions[index % len(self.positions)].numpy(force=True)
            law = torch.stack([weight[index], bending[index]])
            own = trust[index].flatten(1)
            choices.append(_choose(values, own, points, self.shape, law, job.options.spacing))
        return torch.stack(choices, 1).unbind()


def _choose(
    values: Tensor,
    trust: Tensor,
    points: NDArray,
    shape: tuple[int, ...],
    law: Tensor,
    spacing: Spacing,
) -> Tensor:
    """One image's weight, bending and residual, from its `(C, M)` values."""
    pairs = zip(points.T, shape, strict=True)
    inside = np.logical_and(*(np.abs(along - (side - 1) / 2) <= side / 2 for along, side in pairs))
    (usable,) = np.nonzero(inside & (trust > 0).any(0).numpy(force=True))
    if len(usable) < _LEAST_SAMPLES:
        return torch.cat([law, law.new_zeros(1)])
    members = usable[_windows(points if len(usable) == len(points) else points[usable])]
    local = points[members] - points[members].min(1, keepdims=True)
    extent = max(float(np.median(local.max((1, 2)))), 1.0)
    shrink = max(extent / _SIDE, 1.0)  # a coarser grid stands for a wide window
    side = math.ceil(extent / shrink) + 1
    local = local / shrink
    blocks = np.stack([_held_out(own, side, fold) for fold, own in enumerate(local)])

    area = float(trust[trust > 0].square().mean()) * extent**2 / members.shape[1]
    splines = law.new_tensor([[0, area * share] for share in _SPLINES])
    candidates = torch.cat([law * law.new_tensor(_FACTORS)[:, None], splines])
    weights, bendings = (candidates * law.new_tensor([shrink, shrink**-2])).T

    def stacked(windows: Tensor) -> Tensor:
        return windows.repeat(len(candidates), *[1] * (windows.ndim - 1))

    chosen, labels = (torch.as_tensor(v, device=values.device) for v in (members, blocks))
    data, trust = (stacked(v[:, chosen].transpose(0, 1)) for v in (values, trust))
    problem = models.resampling(
        data,
        stacked(law.new_tensor(local)),
        (side, side),
        weights.repeat_interleave(_FOLDS),
        bending=bendings.repeat_interleave(_FOLDS),
        confidence=trust * stacked(labels == 0)[:, None],
        per_image=True,
        spacing=spacing,
    )
    squares = abs2(trust * (problem.fit.operator(rough_solution(problem)) - data)).sum(1)
    sums = torch.zeros_like(squares).scatter_add_(1, stacked(labels), squares)[:, 1:]
    misfit = squares[:_FOLDS][labels == 0].mean().sqrt()
    first = int(misfit > _DISAGREEING * law[0])  # the next candidate is then the default
    best = first + best_candidate(sums.reshape(len(candidates), 1, -1)[first:])[0]
    return torch.cat([candidates[best], misfit[None]])


def _windows(points: NDArray) -> NDArray:
    """`(folds, samples)`: those nearest to places spread over the data, or all in every fold."""
    if len(points) <= 1.5 * _SAMPLES:
        return np.tile(np.arange(len(points)), (_FOLDS, 1))
    rows, columns = np.ascontiguousarray(points.T)
    few = points[:: len(points) // _SAMPLES]
    found = []
    for half in np.array_split(few[np.argsort(few[:, 0])], 2):
        for quarter in np.array_split(half[np.argsort(half[:, 1])], _FOLDS // 2):
            row, column = np.median(quarter, 0)
            distances = np.maximum(np.abs(rows - row), np.abs(columns - column))
            found.append(np.argpartition(distances, _SAMPLES)[:_SAMPLES])
    return np.stack(found)


def _held_out(points: NDArray, side: int, fold: int) -> NDArray:
    """A number from 1 for each held-out block, as wide as the gaps are; 0 for the other samples."""
    cells = points.round().astype(int)
    inside, empty = (cells < side).all(1), np.ones((side, side), bool)
    empty[tuple(cells[inside].T)] = False
    width = np.clip(1.5 * np.median(distance_transform_edt(empty)), 0.5, side / 6)
    places = (points // width).astype(int)
    blocks = np.unique(places[:, 0] * (places.max() + 1) + places[:, 1], return_inverse=True)[1]
    ranks = np.random.default_rng(0).permutation(blocks.max() + 1)[blocks]
    held = inside & (ranks % (2 * _FOLDS) == fold)
    return np.where(held & (inside & ~held).any(), 1 + ranks // (2 * _FOLDS), 0)
