"""The task that makes a colour image from a sensor's mosaic."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal, Unpack, overload

from torchtv import models
from torchtv.calls.arrays import take_image
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.missing import fill_by_phase
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.large.run import in_tiles, wants_tiles
from torchtv.large.tiling import Tiles
from torchtv.operators import Mosaic, Operator
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import (
    Array,
    ArrayLike,
    ArrayT,
    Boundary,
    Pattern,
    Psf,
)
from torchtv.typing.arrays import NotNumpy
from torchtv.weights.auto.exact import Balanced
from torchtv.weights.auto.window import pattern_period
from torchtv.weights.base import Weight


class _Keywords(TaskOptions, total=False):
    psf: Psf | None
    boundary: Boundary
    tile: Tiles | int | None


@overload
def demosaic(
    mosaic: ArrayT,
    pattern: Pattern,
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> ArrayT: ...
@overload
def demosaic(
    mosaic: ArrayT,
    pattern: Pattern,
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[ArrayT, Info]: ...
@overload
def demosaic(
    mosaic: NotNumpy,
    pattern: Pattern,
    weight: Weight = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Any: ...
@task
def demosaic(
    mosaic: ArrayLike,
    pattern: Pattern,
    weight: Weight = "auto",
    *,
    psf: Psf | None = None,
    boundary: Boundary = "unknown",
    tile: Tiles | int | None = None,
    **keywords: Unpack[AllOptions],
) -> Array | tuple[Array, Info]:
    """Make a colour image from a sensor's mosaic.

    It finds the u that minimises D(M (psf ∗ u), mosaic) + weight · R(u), where M applies each
    pixel's filter. D is the data term of `noise`. R is the `regularizer`, by default the total
    variation of the luminance plus `mu` times that of the chrominance.

    Args:
        mosaic: `(H, W)` or `(B, 1, H, W)`. Unsigned integers are scaled to [0, 1].
        pattern: The filters, row by row from the top left: "RGGB", "xtrans", rows of letters or an
            array, as for `operators.Mosaic`.
        weight: Larger smooths more: a number, one for each image, a map, or a rule. With "auto"
            and no `sigma`, the samples are kept exactly.
        psf: A blur to undo as well; `(C, h, w)` if the channels differ.
        boundary: With a psf, what lay outside the image, as for `deblur`.
        tile: Solve a large image in overlapping tiles of this side. A Dask array always is, and
            gives a Dask array.
        **keywords: Those that all tasks share, such as `sigma`, `regularizer` and `tol`: see
            `torchtv.TaskOptions`.

    Returns:
        The image, in the input's container and float type. From `(H, W)`, a tensor is `(C, H, W)`
        and a NumPy array `(H, W, C)`. With `return_info=True`, the pair of that and an `Info`.

    Examples:
        >>> import torch, torchtv
        >>> orange = torch.tensor([[1.0, 0.5], [0.5, 0.25]]).tile(4, 4)
        >>> torchtv.demosaic(orange, "RGGB")[:, 3, 3]
        tensor([1.0000, 0.5000, 0.2500])

    References:
        J. D. Trotter, "Total variation-based image restoration for a single-sensor digital colour
        camera", MSc thesis, University of Oslo, 2012.
    """
    options = Options(**keywords)
    if options.ndim != 2:
        raise ValueError(f"a mosaic has ndim=2, not {options.ndim}")
    if wants_tiles(mosaic, tile):
        own = {"pattern": pattern, "weight": weight, "psf": psf, "boundary": boundary}
        return in_tiles(demosaic, mosaic, tile, None, **own, **keywords)
    data, layout = take_image(mosaic, "mosaic", 2, options.channel_axis, allow_nan=True)
    sensor = pattern if isinstance(pattern, Mosaic) else Mosaic(pattern)
    model = partial(models.demosaicing, pattern=sensor, psf=psf, boundary=boundary)
    period = pattern_period(sensor)
    job = Job(
        data,
        model,
        options,
        period=None if isinstance(psf, Operator) else period,
        psf=psf,
        exact_without_sigma=True,
        fill=partial(fill_by_phase, period),
    )
    job = prepared(job, layout, "mosaic")
    is_automatic = isinstance(weight, str) and weight == "auto"
    return run(job, weight, layout, Balanced.where_needed(job, sensor) if is_automatic else None)
