"""One job under one rule, from its data to its result and report. Every call ends here."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.context import holding
from torchtv._base.devices import has_float64
from torchtv._base.progress import progress_bar
from torchtv._base.tensors import extremes, readable
from torchtv.calls.info import Info
from torchtv.calls.job import Job, WeightRule
from torchtv.calls.magnitudes import with_rician_level
from torchtv.calls.missing import anchored
from torchtv.calls.offset import above_offset

_RESOLUTION = 5e-6  # some forty roundings of a float32
_SAFE_RANGE = (1e-9, 1e7)  # squares of spectra, summed over an image, neither vanish nor overflow
_SEARCH, _TRIAL, _ITERATE = 0.5, 0.15, 0.4  # shares of the progress that is left

_is_gap_wanted: ContextVar[bool] = ContextVar("is_gap_wanted", default=True)


@contextmanager
def gap_unwanted() -> Iterator[None]:
    """Tell the tasks within that nobody reads `Info.gap`, which costs more than the solve."""
    with holding(_is_gap_wanted, False):
        yield


class Solved(NamedTuple):
    """A `(B, C, *size)` result, and its report, whose maps have the axes of the models."""

    result: Tensor
    info: Info


def analysed(job: Job, rule: WeightRule) -> tuple[Job, WeightRule]:
    """The job ready to be solved, and the rule with nothing left to choose."""
    job = with_rician_level(above_offset(job))
    job = replace(job, data=_precise_enough(job.data, job.options.tol))
    with progress_bar(share=_SEARCH * (rule.reads_data and rule.is_local), each_solve=_TRIAL):
        return job, rule.choose(job)


def solve(job: Job, rule: WeightRule) -> Solved:
    """Analyse the job's data, choose its settings and solve it whole."""
    job, rule = analysed(job, rule)
    with progress_bar(share=1, each_solve=1 if rule.is_local else _ITERATE):
        outcome = rule.solve(anchored(job))
    solution, settings = outcome.solution, outcome.settings
    result = solution.result
    if readable(result) and result.data_ptr() == job.data.data_ptr():
        result = result.clone()  # never hand back the caller's own memory
    if job.offset:
        result, settings = result + job.offset, settings | {"offset": job.offset}
    if job.options.noise == "rician":
        outcome, settings = replace(outcome, sigma=job.sigma()), settings | {"sigma": job.sigma()}
    has_gap = job.options.return_info and _is_gap_wanted.get()
    return Solved(
        result,
        Info(
            converged=solution.converged,
            iterations=solution.iterations,
            gap=solution.gap if has_gap else torch.full([len(result)], math.inf),
            weight=outcome.weight,
            sigma=job.given("sigma") if outcome.sigma is None else outcome.sigma,
            history=solution.history,
            settings=settings,
            **outcome.extras,
        ),
    )


def _precise_enough(data: Tensor, tol: float) -> Tensor:
    """The data in float64, where single precision could not resolve `tol` or would overflow."""
    if (
        data.dtype not in (torch.float32, torch.complex64)
        or not readable(data)
        or not has_float64(data)
    ):
        return data
    values = (torch.view_as_real(data) if data.is_complex() else data).detach().flatten(1)
    ends = torch.stack(extremes(values), 1)
    for low, high in ends.tolist():
        magnitude, spread = max(abs(low), abs(high)), high - low
        coarse = 0 < tol * spread < _RESOLUTION * magnitude
        if coarse or (magnitude > 0 and not _SAFE_RANGE[0] < magnitude < _SAFE_RANGE[1]):
            return data.to(torch.promote_types(data.dtype, torch.float64))
    return data
