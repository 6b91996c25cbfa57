"""Solve a job tile by tile."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtv._base.progress import progress_bar
from torchtv._base.tensors import as_tensor
from torchtv.calls.batches import EachImage, image_job, joined
from torchtv.calls.info import Info
from torchtv.calls.job import Job, WeightRule
from torchtv.calls.missing import mark_missing
from torchtv.calls.solving import Solved, solve
from torchtv.large import overlap as reach
from torchtv.large import tiling, windows
from torchtv.large.layout import TiledLayout, is_map
from torchtv.large.plan import Plan, make_plan, value_range
from torchtv.large.tiling import FileTiles, Span
from torchtv.operators import Operator

_PLANNING = 0.15  # of the progress


def in_tiles(job: Job, rule: WeightRule, layout: TiledLayout) -> Solved:
    """Solve a job that is `is_separable` and has a `period`: lazily if its data is a Dask array."""
    _refuse_untileable(job, rule)
    tiles, count, size = layout.tiles, len(job.data), job.data.shape[2:]
    side, plans = tiles.size or tiling.SIDES[len(size)], []
    with progress_bar(share=1 if tiling.is_lazy(job.data) else _PLANNING):
        for index in range(count):
            with progress_bar(share=1 / (count - index)):
                own = image_job(job, index), rule.for_image(job, index)
                plans.append(make_plan(*own, layout, side))

    arrays = windows.arrays_of(job, rule)
    overlap = _overlap(arrays, plans, layout, side) if tiles.overlap is None else tiles.overlap
    block = math.lcm(*(plan.rule.block for plan in plans))
    grid = [
        tiling.spans(length, side, overlap, block * unit, _boundary(job) == "periodic")
        for length, unit in zip(size, job.period or (), strict=True)
    ]
    if isinstance(tiles, FileTiles):
        arrays["data"] = tiles.reread(grid)
    solver = _TileSolver(plans, list(arrays), tiles.device, layout.dtype, layout.has_holes)
    result, solved = _solve_all(solver, list(arrays.values()), grid)
    return Solved(result, _report(solved, plans))


def _refuse_untileable(job: Job, rule: WeightRule) -> None:
    """Refuse what ties every pixel of an image to every other, or to its place."""
    if not rule.is_local:
        raise ValueError(
            'tiles need weight="auto", a number or a map: other rules, radius and uniform noise '
            "constrain the whole image at once. Find the weight on a crop, and give that number"
        )
    if isinstance(job.psf, Operator):
        raise TypeError(f"tiles need one psf for the whole image, not a {type(job.psf).__name__}")
    maps = {"weight": getattr(rule, "weight", None)} | vars(job.options)
    for name, value in maps.items():
        if isinstance(value, EachImage) and any(map(is_map, value)):
            raise ValueError(f"tiles take no list of maps as {name}; give info.rule as the weight")
    for name in ("sigma", "gain"):
        given = getattr(job.options, name)
        if (n := 1 if given is None else as_tensor(given, name).numel()) not in (1, len(job.data)):
            raise ValueError(f"{name} is given for {n} images, but there are {len(job.data)}")


def _boundary(job: Job) -> str:
    return "unknown" if job.psf is None else getattr(job.model, "keywords", {})["boundary"]


def _overlap(arrays: windows.Arrays, plans: list[Plan], layout: TiledLayout, side: int) -> int:
    size = arrays["data"].shape[2:]
    if max(size) <= side:
        return 0
    reaches = {
        "so large a weight at this tol": max(plan.reach for plan in plans),
        "so wide a psf": max(reach.psf_reach(plan.job.psf, len(size)) for plan in plans),
        "so wide a hole": reach.hole_reach(arrays, layout.has_holes),
    }
    return reach.checked_overlap(reaches, size, side)


class _Tile(NamedTuple):
    core: Tensor
    converged: bool
    iterations: int


@dataclass(frozen=True)
class _TileSolver:
    """The work on one tile, which can be sent to another process."""

    plans: list[Plan]
    names: list[str]
    device: torch.device | str | None
    dtype: torch.dtype
    has_holes: bool

    def __call__(self, index: int, spans: list[Span], *arrays: object) -> _Tile:
        plan, home = self.plans[index], getattr(arrays[0], "device", "cpu")
        window = windows.as_tensors(self.names, arrays, self.device)
        marks, core = windows.missing(window), (slice(None), slice(None), *(s.core for s in spans))
        if marks.all() and not self.has_holes:  # only a hole must be filled well
            size = marks[core].shape[2:]
            return _Tile(plan.like.to(home, self.dtype).expand(-1, -1, *size), True, 0)
        job, rule = windows.on_window(plan.job, plan.rule, window)
        own = value_range(job.data.masked_fill(marks, torch.nan) if marks.any() else job.data)
        # `tol` is a share of the whole image's range, and half of it is left for the cuts.
        tol = job.options.tol * max(plan.scale / (own or plan.scale), 1) / 2
        job = job.with_options(tol=tol, progress=False, return_info=False)
        if _boundary(job) != "unknown":
            job = job.with_options(confidence=_blind_to_cuts(job, spans))
        result, info = solve(mark_missing(job, "image", marks if marks.any() else None), rule)
        kept = result[core].to(home, copy=True).to(self.dtype)
        return _Tile(kept, bool(info.converged), int(info.iterations))


def _blind_to_cuts(job: Job, spans: list[Span]) -> Tensor:
    """A confidence that ignores the samples blurred across a cut, where no boundary rule holds."""
    given, image = job.options.confidence, job.data.real
    confidence = as_tensor(1.0 if given is None else given, "confidence").to(image)
    confidence = confidence * torch.ones_like(image[:, :1])
    for axis, span in enumerate(spans, -len(spans)):
        margin = job.kernels().shape[axis] // 2
        for cut in span.cuts:
            start = max(cut - margin, 0)
            confidence.narrow(axis, start, min(cut + margin, span.length) - start).zero_()
    return confidence


def _solve_all(solver: _TileSolver, arrays: list[Tensor], grid: tiling.Grid) -> tuple[Any, Any]:
    """The result, and the tiles. In memory, each core goes into the result at once."""
    data, like = arrays[0], solver.plans[0].like.to(solver.dtype)
    if tiling.is_lazy(data):
        solved = tiling.map_tiles(solver, arrays, grid)
        return tiling.stitch(solved, attrgetter("core"), grid, like), solved
    left = itertools.count(len(data) * math.prod(map(len, grid)), -1)
    shape = len(data), like.shape[1], *data.shape[2:]
    result = torch.empty(shape, dtype=like.dtype, device=data.device)

    def into_result(index: int, spans: list[Span], *own: object) -> _Tile:
        with progress_bar(share=1 / next(left)):
            tile = solver(index, spans, *own)
        result[index][(slice(None), *(span.place for span in spans))] = tile.core[0]
        return tile._replace(core=like)

    return result, tiling.map_tiles(into_result, arrays, grid)


def _report(solved: Any, plans: list[Plan]) -> Info:
    """An image has converged if every tile has, in as many steps as the slowest took."""

    def over_tiles(name: str, dtype: type, reduce: Callable[..., Any]) -> Any:
        read = functools.partial(_read_field, name, dtype)
        if tiling.is_lazy(solved):
            return reduce(solved.map_blocks(read, meta=np.empty([0] * solved.ndim, dtype)), axes)
        return torch.from_numpy(reduce(read(solved), axes)).to(device)

    axes, device = tuple(range(1, solved.ndim)), plans[0].info.converged.device
    return replace(
        joined([plan.info for plan in plans], [plan.job for plan in plans]),
        converged=over_tiles("converged", bool, np.min),
        iterations=over_tiles("iterations", int, np.max),
        gap=torch.full([len(plans)], math.inf, device=device),
    )


def _read_field(name: str, dtype: type, tiles: Any) -> Any:
    return np.array([getattr(tile, name) for tile in tiles.flat], dtype).reshape(tiles.shape)
