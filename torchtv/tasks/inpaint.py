"""The task that fills holes."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, Literal, Unpack, overload

import torch

from torchtv import models
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.files import policy
from torchtv.large.layout import TiledLayout, take_tileable
from torchtv.large.tiling import Tiles
from torchtv.models.denoising import known_samples
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import Array, ArrayLike
from torchtv.typing.arrays import ImageT, NotNumpy
from torchtv.weights.auto.filling import Filling
from torchtv.weights.base import Weight


class _Keywords(TaskOptions, total=False):
    bending: ArrayLike | None
    tile: Tiles | int | None


@overload
def inpaint(
    image: ImageT,
    mask: ArrayLike | None = ...,
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> ImageT: ...
@overload
def inpaint(
    image: ImageT,
    mask: ArrayLike | None = ...,
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[ImageT, Info]: ...
@overload
def inpaint(
    image: NotNumpy,
    mask: ArrayLike | None = ...,
    weight: Weight = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Any: ...
@task
@policy.on_images(policy.inpainting)
def inpaint(
    image: ArrayLike,
    mask: ArrayLike | None = None,
    weight: Weight = "auto",
    *,
    bending: ArrayLike | None = None,
    tile: Tiles | int | None = None,
    **keywords: Unpack[AllOptions],
) -> Array | tuple[Array, Info]:
    """Fill holes: find the u that minimises D(u, image) on the known pixels + weight · R(u).

    D is the data term of `noise`, by default half the squared distance. R is the `regularizer`, by
    default total variation: the sum over pixels of the gradient's length.

    Args:
        image: `(H, W)`, `(C, H, W)`, `(B, C, H, W)`, a channels-last NumPy array or an
            `io.Image`. Unsigned integers are scaled to [0, 1]. NaN, a masked array's mask and a
            file's no-data mark holes too.
        mask: True at the pixels to fill.
        weight: Larger smooths more: a number, one for each image, a map, or a rule. With "auto"
            and no `sigma`, the known pixels are kept exactly.
        bending: Adds ½ bending ‖Δu‖², which carries slopes across a hole. By default there is
            none, unless the samples are kept exactly and the regulariser is left to the task: then
            it is chosen, by filling holes of known content.
        tile: Solve a large image in overlapping tiles of this side. A Dask array always is, and
            gives a Dask array.
        **keywords: Those that all tasks share, such as `sigma`, `regularizer` and `tol`: see
            `torchtv.TaskOptions`.

    Returns:
        The filled image, with the input's shape, container, layout and float type.
        With `return_info=True`, the pair of that and an `Info`.

    Examples:
        >>> import torch, torchtv
        >>> square = torch.zeros(16, 16)
        >>> square[4:12, 4:12] = 1
        >>> square[7:9, 7:9] = torch.nan
        >>> round(torchtv.inpaint(square)[8, 8].item(), 1)
        1.0

    References:
        J. Shen and T. F. Chan, "Mathematical models for local nontexture inpaintings",
        SIAM J. Appl. Math. 62, 2002.
    """
    options = Options(**keywords)
    data, layout = take_tileable(image, "image", options, tile, has_holes=True)
    holes = layout.take_map(mask, "mask")
    if not isinstance(layout, TiledLayout):
        holes = ~known_samples(data, holes)
        data = torch.where(holes, torch.nan, data)
    job = Job(
        data,
        partial(models.inpainting, bending=bending),
        options,
        period=(1,) * options.ndim,
        exact_without_sigma=True,
        is_separable=True,
    )
    layout = dataclasses.replace(layout, mask=None)
    is_free = bending is options.regularizer is options.mu is None and job.is_noise_free
    job = prepared(job, layout, "image", holes, expects_nan=True)
    return run(job, weight, layout, Filling() if is_free else None)
