"""Cut a large job down to one window of each image, on which weights are cheap to try."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import abs2, all_finite, as_tensor, tiny
from torchtv._base.tree import map_tensors
from torchtv.calls.job import Job
from torchtv.operators import Mosaic
from torchtv.problem import Problem

SAMPLES = 160**2
_JUDGED = 1.75  # times as many under a blur of unknown noise, where verdicts vary by the place
CANDIDATES = 64  # windows to choose among, and patches that describe each
PATCH = 64
_LARGE_VOLUME = 2**18


def typical_window(job: Job) -> Job:
    """The job on the window whose spread of local contrasts is most like its whole image's.

    A job is kept whole if it is small, or if its operator may not act alike everywhere.
    """
    size, period = job.data.shape[2:], job.period
    if period is None:
        return job
    kernel = [1] * len(size) if job.psf is None else as_tensor(job.psf, "psf").shape[-len(size) :]
    if len(kernel) < len(size):  # for the model to refuse
        return job
    shape = window_shape(job, kernel)
    if 3 * math.prod(shape) > 2 * math.prod(size):
        return job
    corners = _corners(_known_data(job), shape, period)

    def cut(tensor: Tensor) -> Tensor:
        """The windows of the data or of a map; anything else is left as it is."""
        own = tensor.shape[-len(size) :]
        if len(own) < len(size) or math.prod(own) == 1:
            return tensor
        if any(length not in (1, whole) for length, whole in zip(own, size, strict=True)):
            return tensor
        tensor = tensor[(None,) * (job.data.ndim - tensor.ndim)].expand(len(corners), -1, *size)
        pairs = zip(tensor, corners, strict=True)
        return torch.stack([image[(..., *_slices(corner, shape))] for image, corner in pairs])

    maps = {name: getattr(job.options, name) for name in ("confidence", "mu", "regularizer")}
    options = dataclasses.replace(job.options, **{k: map_tensors(cut, v) for k, v in maps.items()})
    model = job.model if job.psf is None else partial(job.model, boundary="unknown")
    known = None if job.known is None else cut(job.known)
    window = dataclasses.replace(job, data=cut(job.data), model=model, options=options, known=known)
    return job if _known_data(window).isnan().flatten(1).all(1).any() else window


def has_wide_halo(problem: Problem, job: Job) -> bool:
    """Whether a large volume's psf reaches so far that most unknowns lie outside the frame."""
    unknowns, samples = problem.start[0, 0].numel(), job.data[0, 0].numel()
    return job.blurs_only and job.data.ndim == 5 and unknowns > max(_LARGE_VOLUME, 2 * samples)


def _slices(corner: list[int], shape: list[int]) -> list[slice]:
    return [slice(start, start + length) for start, length in zip(corner, shape, strict=True)]


def _known_data(job: Job) -> Tensor:
    """The data, with NaN where it is missing or ignored."""
    return job.data if job.known is None else torch.where(job.known, job.data, torch.nan)


def pattern_period(pattern: Any) -> tuple[int, ...]:
    sensor = pattern if isinstance(pattern, Mosaic) else Mosaic(pattern)
    return tuple(sensor.sensitivities.shape[-2:])


def window_shape(job: Job, kernel: Any) -> list[int]:
    """About `SAMPLES` samples, as nearly a cube as fits, and three kernels wide, or one in 3-D."""
    size = job.data.shape[2:]
    is_judged = job.blurs_only and job.psf is not None and job.options.sigma is None
    shape, left = list(size), SAMPLES * (_JUDGED if is_judged and len(size) == 2 else 1.0)
    for rank, axis in enumerate(sorted(range(len(size)), key=size.__getitem__)):
        side = round(left ** (1 / (len(size) - rank)))
        shape[axis] = min(size[axis], max(side, kernel[axis] * (3 if len(size) < 3 else 1)))
        left /= min(size[axis], side)
    return shape


def _corners(data: Tensor, shape: list[int], period: tuple[int, ...]) -> list[list[int]]:
    """Where each image's most typical window starts."""
    size, ndim = list(data.shape[2:]), len(shape)
    count = round(CANDIDATES ** (1 / ndim))
    steps = [
        max((whole - side) // (count - 1) // unit, 1) * unit
        for whole, side, unit in zip(size, shape, period, strict=True)
    ]
    windows = data
    for axis, (side, step) in enumerate(zip(shape, steps, strict=True)):
        windows = windows.unfold(2 + axis, side, step)
    own = _contrasts(windows, ndim, count).flatten(1, ndim)
    whole = _contrasts(data, ndim, 4 * count if ndim > 1 else 16 * count)
    floor = 0.05 * whole.mean(1, keepdim=True) + tiny(whole)
    ranks = ((torch.arange(own.shape[2]) + 0.5) * whole.shape[1] / own.shape[2]).long()
    mismatch = (own + floor[:, None]).log() - (whole[:, ranks] + floor).log()[:, None]
    best = (mismatch.abs().mean(2) + mismatch.mean(2).abs()).argmin(1)
    places = np.unravel_index(best.tolist(), windows.shape[2 : 2 + ndim])  # torch's loads SymPy
    return (np.stack(places, 1) * steps).tolist()


def _contrasts(images: Tensor, ndim: int, count: int) -> Tensor:
    """Sorted deviations of `count` patches an axis: `(B, C, ..., *size)` to `(B, ..., ·)`."""
    first = images.ndim - ndim
    for axis in range(first, first + ndim):
        side = min(images.shape[axis], round(PATCH ** (1 / ndim)))
        images = images.unfold(axis, side, max((images.shape[axis] - side) // (count - 1), 1))
    patches = images.flatten(-ndim).flatten(first, -2)
    mean = torch.mean if patches.is_cpu and all_finite(patches) else torch.nanmean
    variances = mean(abs2(patches - mean(patches, -1, keepdim=True)), -1)
    return variances.nan_to_num(0).mean(1).sqrt().sort(-1).values
