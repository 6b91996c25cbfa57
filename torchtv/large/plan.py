"""What all the tiles of an image share: its settings and scale, found on a sample."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtv._base.ranges import robust_range
from torchtv._base.tensors import all_finite, as_tensor
from torchtv.calls.info import Info
from torchtv.calls.job import Job, WeightRule
from torchtv.calls.missing import mark_missing
from torchtv.calls.options import Options
from torchtv.calls.solving import analysed, solve
from torchtv.large import windows
from torchtv.large.layout import TiledLayout
from torchtv.large.overlap import MOST_OVERLAP
from torchtv.large.tiling import FileTiles
from torchtv.models.regularizers import resolve_regularizer
from torchtv.weights.auto.window import CANDIDATES, window_shape

MOST_SAMPLE = 2048**2
"""An image of up to this many pixels is its own sample."""

_PRIOR = ("regularizer", "mu")
_ABSOLUTE_PULL = 20.0  # an absolute fit pulls as hard at any residual, and most are small


@dataclass(frozen=True)
class Plan:
    """How to solve each tile of one image.

    Attributes:
        job, rule: With nothing left to choose, and without their arrays.
        scale: The range of the sample, of which `tol` is a share.
        reach: How far into a tile the prior carries the effect of a cut.
        like: The mean pixel of a result, for its channels and type, and for tiles with no data.
        info: The report on the sample, which has the weight and sigma.
    """

    job: Job
    rule: WeightRule
    scale: float
    reach: float
    like: Tensor
    info: Info


def make_plan(job: Job, rule: WeightRule, layout: TiledLayout, side: int) -> Plan:
    """Solve a sample of a job on one image for no steps, which also checks every argument."""
    arrays = windows.arrays_of(job, rule)
    with torch.no_grad():
        sample, own = _sample(job, rule, arrays, layout)
        sample, choice = analysed(sample, own)
        idle = sample.with_options(tol=0, max_iter=0, callback=None, return_info=False)
        start, info = solve(idle, choice)
    job = replace(job, dark_level=sample.offset, estimate_sigma=sample.estimate_sigma)
    scale = value_range(start) or float(start.abs().max()) or 1.0
    used = Options(**{k: info.settings.get(k, getattr(job.options, k)) for k in _PRIOR})
    regularizer = resolve_regularizer(used.regularizer, used.mu, start.shape[1])
    if (settled := regularizer.for_range(scale)) is not regularizer:
        job = job.with_options(regularizer=settled)

    # An automatic map peaks where the picture is flat, so that there is little for a cut to stop.
    typical = info.weight if info.weight_map is None else info.weight_map.flatten(2).mean(2)
    weight = arrays.get("weight", typical)
    reach = 0.0
    if weight is not None:
        stiffness = float(weight.max()) / _pull(sample, start, scale)
        tol = job.options.tol or type(job.options).tol
        reach = regularizer.reach(stiffness * scale ** (regularizer.degree - 1), tol, side)
        reach = min(reach, MOST_OVERLAP[start.ndim - 2] / 3) if rule.reads_data else reach
    settings = {name: info.settings[name] for name in info.settings.keys() & {"offset", "sigma"}}
    settings |= {"weight": info.rule} if info.rule and rule.reads_data else {}
    shared = None if "weight" in arrays else info.weight
    info = replace(info, weight=shared, weight_map=None, settings=settings)
    like = start.mean(tuple(range(2, start.ndim)), keepdim=True).cpu()
    job, rule = windows.without_arrays(job, rule if "weight" in arrays else choice)
    rule, least = rule.for_tiles(scale)
    return Plan(job, rule, scale, max(reach, least), like, info)


def value_range(image: Tensor) -> float:
    """The robust range of the finite values."""
    values = image.detach() if all_finite(image) else image.detach()[image.isfinite()]
    low, high = robust_range(values.reshape(1, -1), tight=True) if values.numel() else (0, 0)
    return float(high - low)


def _sample(
    job: Job, rule: WeightRule, arrays: windows.Arrays, layout: TiledLayout
) -> tuple[Job, WeightRule]:
    window = windows.read(arrays, _sample_pieces(job), layout.tiles.device)
    has_voids = isinstance(layout.tiles, FileTiles) and layout.tiles.has_voids
    marks = windows.missing(window, with_nan=has_voids or layout.has_holes)
    job, rule = windows.on_window(job, rule, window)
    if has_voids and marks.all():  # a file may have an empty slice
        return replace(job.with_options(confidence=None), data=torch.zeros_like(job.data)), rule
    return mark_missing(job, layout.name, marks if marks.any() else None), rule


def _pull(job: Job, start: Tensor, scale: float) -> float:
    """The fit's mean pull on a pixel, extrapolated from small residuals to one of `scale`."""
    options, is_squared = job.options, job.options.noise in ("gaussian", "rician")
    pull = job.data.shape[1] / start.shape[1]
    if options.confidence is not None:
        factors = as_tensor(options.confidence, "confidence").float().clamp_max(1e6)
        pull *= float(factors[factors > 0].median() ** (2 if is_squared else 1))
        pull *= float((factors > 0).float().mean())
    if options.spacing is not None:
        pull *= float(as_tensor(options.spacing, "spacing").min())
    if options.noise == "poisson":
        return pull * scale / (float(start.mean()) or scale)
    return pull * (scale if is_squared else _ABSOLUTE_PULL)


def _sample_pieces(job: Job) -> list[list[slice]]:
    """The windows among which the weight rule would choose, to be laid side by side."""
    size = torch.Size(job.data.shape[2:])
    if math.prod(size) <= MOST_SAMPLE:
        return [[slice(None)] for _ in size]
    kernel = [*[1] * len(size), *(() if job.psf is None else as_tensor(job.psf, "psf").shape)]
    count, pieces = round(CANDIDATES ** (1 / len(size))), []
    sides = window_shape(job, kernel[-len(size) :])
    for length, side, unit in zip(size, sides, job.period or (), strict=True):
        side += -side % unit
        step = (length - side) // (count - 1) // unit * unit
        spread = [slice(k * step, k * step + side) for k in range(count)]
        pieces.append(spread if step > side else [slice(None)])
    return pieces
