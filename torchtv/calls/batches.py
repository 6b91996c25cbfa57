"""A batch's images as jobs of their own, and their results joined again.

What is chosen for one image then cannot depend on the others.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TypeVar, cast

import torch
from torch import Tensor

from torchtv._base.tensors import as_tensor, per_image
from torchtv.calls.info import Info
from torchtv.calls.job import Job, WeightRule
from torchtv.models.regularizers import Regularizer

T = TypeVar("T")

_OPTIONS = ("sigma", "gain", "regularizer", "mu", "radius", "confidence", "bounds", "init")
_NEUTRAL = {"confidence": 1.0, "bending": 0.0, "offset": 0.0}  # as if the keyword were left out


class EachImage(list):
    """A setting for each image of a batch, where they do not make one array."""


@dataclass(frozen=True)
class EachRule(WeightRule):
    """What was chosen for each image of a batch."""

    is_local = takes_one_image = takes_strength = True
    rules: tuple[WeightRule, ...]

    def for_image(self, job: Job, index: int) -> WeightRule:
        return of_image(cast(WeightRule, EachImage(self.rules)), "weight", job, index)


def differs_by_image(job: Job) -> bool:
    """Whether no one problem can state the job's settings for all of its images."""
    settings = (job.psf, job.dark_level, *vars(job.options).values())
    return job.dark_level is None or any(isinstance(value, EachImage) for value in settings)


def image_job(job: Job, index: int) -> Job:
    """The job on one image of its batch. It must be `is_separable`."""

    def picked(holder: dict[str, object], *names: str) -> dict:
        return {name: of_image(holder[name], name, job, index) for name in names if name in holder}

    own = picked(getattr(job.model, "keywords", {}), "psf", "bending")
    return replace(
        job,
        model=partial(job.model, **own),
        options=replace(job.options, **picked(vars(job.options), *_OPTIONS)),
        **picked(vars(job), "data", "known", "psf", "psf_error", "dark_level"),
    )


def of_image(value: T, name: str, job: Job, index: int) -> T:
    """What the argument `name` holds for one image of the job's batch."""
    count = len(job.data)
    if isinstance(value, EachImage):
        if len(value) != count:
            raise ValueError(f"{name} is given for {len(value)} images, but there are {count}")
        return value[index]
    if isinstance(value, Regularizer):
        fields = {k: v for k, v in vars(value).items() if k != "luminance" and _is_array(v)}
        own = {k: of_image(v, k, job, index) for k, v in fields.items()}
        return cast(T, replace(value, **own)) if own else value
    if name == "bounds" or not _is_array(value):
        return value
    array = cast(Tensor, value) if hasattr(value, "shape") else as_tensor(value, name)
    array = array.flatten() if name in ("sigma", "gain", "radius") else array
    has_batch = array.ndim == job.data.ndim or (array.ndim == 1 and name != "psf")
    return cast(T, array[index : index + 1]) if has_batch and len(array) == count else value


def _is_array(value: object) -> bool:
    return isinstance(value, list | tuple) or hasattr(value, "shape")


def joined(infos: Sequence[Info], jobs: Sequence[Job]) -> Info:
    """The report on a batch, from those on its images. Maps have the axes of the models."""
    if len(infos) == 1:
        return infos[0]
    found = {f.name: [getattr(info, f.name) for info in infos] for f in dataclasses.fields(Info)}
    stand_ins = {"weight_map": found["weight"], "bending": [0.0] * len(infos)}
    fields: dict = {}
    for name, values in found.items():
        if name in stand_ins and any(value is not None for value in values):
            values = [s if v is None else v for v, s in zip(values, stand_ins[name], strict=True)]
        if any(value is None for value in values):
            fields[name] = None
        elif name == "settings":
            fields[name] = _joined_settings(values, jobs)
        else:
            fields[name] = list(chain(*values)) if isinstance(values[0], list) else _joined(values)
    return Info(**fields)


def _joined_settings(settings: Sequence[dict[str, object]], jobs: Sequence[Job]) -> dict:
    def unchosen(name: str, job: Job) -> object:
        given = getattr(job.options, name, None)
        return _NEUTRAL.get(name) if given is None else given

    names = dict.fromkeys(name for own in settings for name in own)
    pairs = zip(settings, jobs, strict=True)
    rows = [{name: own.get(name, unchosen(name, job)) for name in names} for own, job in pairs]
    found = {name: _joined([row[name] for row in rows]) for name in names}
    if "weight" in found and isinstance(found.get("regularizer"), EachImage):
        found["weight"] = EachImage(row["weight"] for row in rows)  # only some are by channel
    return found


def _joined(values: list) -> object:
    """One array, one value that all share, or else `EachImage`."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    if tensors and all(isinstance(value, Tensor | float | int) for value in values):
        like = max(tensors, key=Tensor.dim)
        parts = [torch.as_tensor(value, device=like.device) for value in values]
        parts = [per_image(part, like) if part.ndim < 2 else part for part in parts]
        return torch.cat(torch.broadcast_tensors(*parts))
    if all(isinstance(value, WeightRule) for value in values):
        return EachRule(tuple(values))
    is_shared = not tensors and values.count(values[0]) == len(values)
    return values[0] if is_shared else EachImage(values)
