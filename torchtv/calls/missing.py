"""Samples that hold no measurement: NaN, masked, or of zero confidence. All are one concept."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import cast

import torch
from torch import Tensor

from torchtv._base.context import holding
from torchtv._base.tensors import all_finite, readable
from torchtv._base.warnings import DataWarning, warn
from torchtv.calls.job import Job
from torchtv.models.fidelity import checked_confidence
from torchtv.models.starts import fill_holes
from torchtv.operators.padding import dilate

_FREE_RIM = 4  # samples

are_fills_wanted: ContextVar[bool] = ContextVar("are_fills_wanted", default=True)

_SENTINELS = (99, 99.9, 99.99, 999, 999.25, 999.9, 999.99, 9999, 32767, 32768, 99999, 999999)
_HUGE = 1e30
_SENTINEL_GAP = 0.5  # in ranges of the other values


def mark_missing(job: Job, name: str, marked: Tensor | None, *, expects_nan: bool = False) -> Job:
    """The job with every missing sample ignored, so that what is stored there has no effect.

    Args:
        name: What the caller calls the data.
        marked: True where a mask says that a sample is missing.
        expects_nan: Whether NaN is the task's own way to mark a sample.
    """
    data = job.data
    if not readable(data) or data.numel() == 0:
        return job
    confidence = checked_confidence(job.options.confidence, data)
    if confidence is not None and not confidence.all():
        marked = confidence == 0 if marked is None else marked | (confidence == 0)
    if not all_finite(data):
        stray = data.detach() if marked is None else data.detach().masked_fill(marked, 0)
        if stray.isinf().any():
            raise ValueError(
                f"{name} contains infinity; if those samples are missing, mask them or give them "
                "confidence=0"
            )
        unmarked = stray.isnan()
        marked = unmarked if marked is None else marked | unmarked
        if marked.flatten(1).all(1).any():
            raise ValueError(f"{name} contains NaN, or is masked, at every sample of an image")
        if not expects_nan:
            warn_of_nan(name, unmarked)
    if marked is None or not marked.any():
        return job
    if marked.flatten(1).all(1).any():
        raise ValueError(f"{name} is masked at every sample of an image, so nothing is left to fit")
    return ignoring(job, marked)


def without_sentinels(job: Job, name: str) -> Job:
    """The job without the codes that tables write for no value, if far from all the rest."""
    data = job.data.detach()
    if data.is_complex() or not readable(data):
        return job
    codes = torch.isin(data.abs().float(), data.new_tensor(_SENTINELS, dtype=torch.float32))
    codes = codes | (data.abs() >= _HUGE)
    if not codes.any():
        return job
    axes = tuple(range(2, data.ndim))
    low = data.masked_fill(codes, torch.inf).amin(axes, keepdim=True)
    high = data.masked_fill(codes, -torch.inf).amax(axes, keepdim=True)
    gap = _SENTINEL_GAP * (high - low)
    found = codes & (high > low) & ((data < low - gap) | (data > high + gap))
    if not found.any():
        return job
    warn(
        f"{name} holds {float(data[found][0]):g}, far from all other values, so {int(found.sum())} "
        "samples are taken as missing; to say so, make them NaN or mask them",
        DataWarning,
    )
    return ignoring(job, found)


def warn_of_nan(name: str, unmarked: Tensor) -> None:
    if unmarked.any():
        warn(
            f"{name} contains NaN, which is taken as missing and filled; to say so, pass a masked "
            "array or give those samples confidence=0",
            DataWarning,
        )


def ignoring(job: Job, samples: Tensor) -> Job:
    """The job with no confidence in these samples, whose values are made up from the others."""
    known = ~samples if job.known is None else job.known & ~samples
    if known.shape[1] > 1 and (known == known[:, :1]).all():
        known = known[:, :1]
    known = known.expand(len(job.data), -1, *job.data.shape[2:])
    confidence = checked_confidence(job.options.confidence, job.data, known)
    filled = (job.fill or fill_holes)(job.data, known)
    options = dataclasses.replace(job.options, confidence=confidence)
    return dataclasses.replace(job, data=filled, options=options, known=known)


@contextmanager
def fills_unwanted() -> Iterator[None]:
    """Tell the tasks within that their result is thrown away wherever a sample is missing."""
    with holding(are_fills_wanted, False):
        yield


def anchored(job: Job) -> Job:
    """The job with its stand-ins trusted deep inside voids, if nobody will look there.

    Left free, a sea or a transparent background takes thousands of steps to settle.
    """
    if job.fills_voids or job.known is None or not job.is_image:
        return job
    blur = 0 if job.psf is None else max(job.kernels().shape[-2:]) // 2
    is_deep = ~dilate(job.known, _FREE_RIM + blur, job.data.ndim - 2)
    confidence = cast(Tensor, job.options.confidence)
    return job.with_options(confidence=torch.where(is_deep, 1, confidence))


def fill_with_zero(data: Tensor, known: Tensor) -> Tensor:
    return torch.where(known, data, 0)


def fill_with_mean(data: Tensor, known: Tensor) -> Tensor:
    """Each channel's mean, for samples that have no neighbours on a grid."""
    axes = tuple(range(2, data.ndim))
    count = known.sum(axes, keepdim=True).clamp_min(1)
    return torch.where(known, data, fill_with_zero(data, known).sum(axes, keepdim=True) / count)


def fill_by_phase(period: Sequence[int], data: Tensor, known: Tensor) -> Tensor:
    """Fill each place of a repeating pattern, such as a mosaic's, from its like alone."""
    filled = data.clone()
    for phase in itertools.product(*map(range, period)):
        part = (
            slice(None),
            slice(None),
            *(slice(start, None, step) for start, step in zip(phase, period, strict=True)),
        )
        if data[part].numel():
            filled[part] = fill_holes(data[part], known[part])
    return filled
