"""A job's arrays taken apart from the rest, and the job on any window of them."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchtv._base.devices import moved
from torchtv._base.tensors import as_tensor
from torchtv.calls.arrays import take_values
from torchtv.calls.job import Job, WeightRule
from torchtv.large import tiling
from torchtv.large.layout import is_map

_MAPS = ("confidence", "mu", "init")
Device = torch.device | str | None
Arrays = dict[str, Tensor]
"""Tensors or Dask arrays, all `(B, ·, *size)`: "data" first, then those of its maps that vary."""


def arrays_of(job: Job, rule: WeightRule | None = None) -> Arrays:
    """What must be cut when the job is."""
    maps = {name: getattr(job.options, name) for name in _MAPS}
    maps |= {"known": job.known, "weight": None if rule is None else rule.given_weight()}
    return {"data": job.data} | {name: own for name, own in maps.items() if is_map(own)}


def without_arrays(job: Job, rule: WeightRule) -> tuple[Job, WeightRule]:
    """The job and its rule, light enough to be sent to a worker with each tile."""
    return on_window(job, rule, {name: torch.empty(0) for name in arrays_of(job, rule)})


def on_window(job: Job, rule: WeightRule, window: Mapping[str, Tensor]) -> tuple[Job, WeightRule]:
    """The job and its rule, with these in place of their arrays."""
    job = job.with_options(**{name: window[name] for name in _MAPS if name in window})
    job = replace(job, data=window["data"], known=None)
    return job, rule.with_given_weight(window["weight"]) if "weight" in window else rule


def read(arrays: Arrays, pieces: Sequence[Sequence[slice]], device: Device) -> dict[str, Tensor]:
    """These ranges of each axis, laid side by side."""
    windows = [tiling.gather(array, pieces) for array in arrays.values()]
    if tiling.is_lazy(windows[0]):
        import dask

        windows = list(dask.compute(*windows))
    return as_tensors(list(arrays), windows, device)


def as_tensors(
    names: Sequence[str], windows: Sequence[object], device: Device
) -> dict[str, Tensor]:
    """Windows of arrays by name, on one device, with the images among them as floats."""
    found = {}
    for name, window in zip(names, windows, strict=True):
        if name in ("data", "init"):
            window = take_values(window, name, allow_nan=True)[0].contiguous()
        found[name] = moved(as_tensor(window, name), device)
        device = found[name].device
    return found


def missing(window: Mapping[str, Tensor], *, with_nan: bool = True) -> Tensor:
    """True at the window's samples that are not known, have no confidence, or are NaN."""
    marks = [window[name] == 0 for name in ("known", "confidence") if name in window]
    if "data" in window:
        marks.append(window["data"].isnan() & with_nan)
    return functools.reduce(torch.logical_or, marks)
