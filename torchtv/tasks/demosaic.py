"""The task that makes a colour image from a sensor's mosaic."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal, Unpack, overload

from torchtv import models
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.missing import fill_by_phase
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.files import policy
from torchtv.large.layout import take_tileable
from torchtv.large.tiling import Tiles
from torchtv.operators import Mosaic, Operator
from torchtv.psf.named import fixed_kernel
from torchtv.tasks.lens import Aberration, with_settings, without_aberration
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import (
    Array,
    ArrayLike,
    Boundary,
    PathLike,
    Pattern,
    Psf,
)
from torchtv.typing.arrays import ImageT, NotNumpy
from torchtv.weights.auto.exact import Balancing
from torchtv.weights.auto.window import pattern_period
from torchtv.weights.base import Weight


class _Keywords(TaskOptions, total=False):
    psf: Psf | PathLike | None
    boundary: Boundary
    aberration: Aberration
    tile: Tiles | int | None
    linear: bool
    exposure: float | None


@overload
def demosaic(
    mosaic: ImageT,
    pattern: Pattern | None = ...,
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> ImageT: ...
@overload
def demosaic(
    mosaic: ImageT,
    pattern: Pattern | None = ...,
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[ImageT, Info]: ...
@overload
def demosaic(
    mosaic: NotNumpy,
    pattern: Pattern | None = ...,
    weight: Weight = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Any: ...
@task
@policy.on_images(policy.demosaicking)
def demosaic(
    mosaic: ArrayLike,
    pattern: Pattern | None = None,
    weight: Weight = "auto",
    *,
    psf: Psf | PathLike | None = None,
    boundary: Boundary = "unknown",
    aberration: Aberration = None,
    tile: Tiles | int | None = None,
    linear: bool = False,
    exposure: float | None = None,
    **keywords: Unpack[AllOptions],
) -> Array | tuple[Array, Info]:
    """Make a colour image from a sensor's mosaic.

    It finds the u that minimises D(M (psf ∗ u), mosaic) + weight · R(u), where M applies each
    pixel's filter. D is the data term of `noise`. R is the `regularizer`, by default the total
    variation of the luminance plus `mu` times that of the chrominance.

    Args:
        mosaic: `(H, W)`, `(B, 1, H, W)` or an `io.Image`. Unsigned integers are scaled to [0, 1].
        pattern: The filters, row by row from the top left: "RGGB", "xtrans", rows of letters or an
            array, as for `operators.Mosaic`. A camera's raw file knows its own.
        weight: Larger smooths more: a number, one for each image, a map, or a rule. With "auto"
            and no `sigma`, the samples are kept exactly.
        psf: A blur to undo as well; `(C, h, w)` if the channels differ.
        boundary: With a psf, what lay outside the image, as for `deblur`.
        aberration: First undo lateral chromatic aberration: each channel's magnification about
            the centre, or "auto" to find them from the picture.
        tile: Solve a large image in overlapping tiles of this side. A Dask array always is, and
            gives a Dask array.
        linear: Keep a raw file's sensor values. By default they are developed, as by `io.develop`.
        exposure: The stops by which to brighten a raw file; by default until 1% is white.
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
    if options.noise == "rician":
        raise ValueError('noise="rician" is for magnitudes, as in MRI, and a mosaic holds light')
    if options.ndim != 2:
        raise ValueError(f"a mosaic has ndim=2, not {options.ndim}")
    if pattern is None:
        raise TypeError('demosaic() needs a pattern, such as "RGGB", unless it is given a raw file')
    if linear or exposure is not None:
        raise ValueError("linear and exposure are for a camera's raw file, as io.read gives it")
    data, layout = take_tileable(mosaic, "mosaic", options, tile)
    sensor, kernel = pattern if isinstance(pattern, Mosaic) else Mosaic(pattern), fixed_kernel(psf)
    data, scales = without_aberration(data, aberration, layout, options, sensor)
    period = pattern_period(sensor)
    job = Job(
        data,
        partial(models.demosaicing, pattern=sensor, psf=kernel, boundary=boundary),
        options,
        period=None if isinstance(kernel, Operator) else period,
        psf=kernel,
        exact_without_sigma=True,
        fill=partial(fill_by_phase, period),
        is_separable=True,
    )
    rule = Balancing(sensor) if kernel is None and job.is_noise_free else None
    return with_settings(
        run(prepared(job, layout, "mosaic"), weight, layout, rule), scales, options
    )
