"""What every task and network does once it has stated its job."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchtv._base.progress import progress_bar
from torchtv._base.tensors import in_transform
from torchtv.calls.arrays import Layout
from torchtv.calls.batches import EachImage, differs_by_image, image_job, joined
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.missing import are_fills_wanted, mark_missing
from torchtv.calls.psf_guards import check_psf
from torchtv.calls.solving import Solved, solve
from torchtv.large.layout import TiledLayout
from torchtv.large.run import in_tiles
from torchtv.learned.rule import with_prior
from torchtv.weights.base import Fixed, WeightRule
from torchtv.weights.registry import resolve_weight


def prepared(
    job: Job, layout: Layout, name: str, marked: Tensor | None = None, *, expects_nan: bool = False
) -> Job:
    """The job with the caller's maps on the models' axes, and its missing samples ignored.

    The arguments are those of `mark_missing`; by default a masked array's own mask marks.
    """
    check_psf(job)
    given = {key: getattr(job.options, key) for key in ("confidence", "mu")}
    maps = {k: v if isinstance(v, EachImage) else layout.take_map(v, k) for k, v in given.items()}
    job = job.with_options(**maps, init=layout.take_result(job.options.init, "init"))
    if not torch.compiler.is_compiling():
        job = replace(job, fills_voids=are_fills_wanted.get())
    marked = layout.mask if marked is None else marked
    if isinstance(layout, TiledLayout):  # each tile is marked when it is cut
        return replace(job, known=None if marked is None else marked == 0)
    return mark_missing(job, name, marked, expects_nan=expects_nan)


def run(
    job: Job,
    weight: Any,
    layout: Layout,
    automatic: WeightRule | None = None,
    *,
    around: Callable[[WeightRule], WeightRule] = lambda rule: rule,
) -> Any:
    """Analyse each image, choose its settings, solve it whole or in tiles, and give it back.

    `automatic` is the task's own rule for `weight="auto"`, if not `Auto`. `around` wraps the rule,
    for a task that must measure each image before it can state its problem.
    """
    options = job.options
    job, rule = with_prior(job, around(resolve_weight(weight, job, layout, automatic)))
    if rule.reads_data and (in_transform() or torch.compiler.is_compiling()):
        raise ValueError(
            "a weight cannot be chosen inside a torch.func transform, forward-mode differentiation "
            "or a traced graph: choose it outside, and pass **info.settings"
        )
    if isinstance(layout, TiledLayout):
        result, info = in_tiles(job, rule, layout)
    else:
        job.given("sigma"), job.given("gain")  # refuse bad ones before any iteration
        result, info = _solve_batch(job, rule) if len(job.data) else _solve_none(job)
    result = layout.give(_guarded(result, job, chosen=rule.reads_data))
    if not options.return_info:
        return result
    return result, replace(info, settings={"weight": weight} | _as_keywords(info.settings, layout))


def _solve_batch(job: Job, rule: WeightRule) -> Solved:
    count = len(job.data)
    if not job.is_separable or (not differs_by_image(job) and rule.takes_batch(job)):
        return solve(job, rule)
    jobs, parts = [image_job(job, index) for index in range(count)], []
    for index, own in enumerate(jobs):
        with progress_bar(share=1 / (count - index)):
            parts.append(solve(own, rule.for_image(job, index)))
    results, infos = zip(*parts, strict=True)
    return Solved(torch.cat(results), joined(infos, jobs)) if count > 1 else parts[0]


def _solve_none(job: Job) -> Solved:
    """For an empty batch, one blank image tells the shape of the result."""
    blank = job.with_options(tol=0, max_iter=0, init=None, sigma=None, gain=None)
    blank = replace(blank, data=job.data.new_zeros(1, *job.data.shape[1:]), dark_level=0.0)
    result, info = solve(blank, Fixed(1.0))
    fields = ("converged", "iterations", "gap", "weight", "history")
    empty = {name: getattr(info, name)[:0] for name in fields}
    return Solved(result[:0], cast(Info, replace(info, **empty)))


def _guarded(result: Tensor, job: Job, *, chosen: bool) -> Tensor:
    """The result, whose gradient by `sigma` or `gain` is 0, or an error where they led a choice."""
    given = job.options.sigma, job.options.gain
    levels = [level for level in given if isinstance(level, Tensor) and level.requires_grad]
    if not (levels and torch.is_grad_enabled() and isinstance(result, Tensor)):
        return result
    nothing = 0 * torch.stack([level.sum().to(result.real) for level in levels]).sum()
    if chosen:
        nothing.register_hook(_refuse_gradient)
    return result + nothing


def _refuse_gradient(_: Tensor) -> None:
    raise RuntimeError(
        "sigma and gain only inform the choice of a weight or a radius, through which no gradient "
        "passes: detach them, or give weight= or radius= as a function of them"
    )


def _as_keywords(settings: dict[str, object], layout: Layout) -> dict[str, object]:
    """Chosen settings as the caller would write them: numbers, or maps held as the data was."""

    def written(name: str, value: object) -> object:
        if not isinstance(value, Tensor):
            return value
        if value.numel() == 1:
            return value.item()
        return value.detach() if value.ndim == 1 else layout.give_map(value.detach(), name)

    return {name: written(name, value) for name, value in settings.items()}
