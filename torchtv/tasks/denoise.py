"""The task that removes noise."""

from __future__ import annotations

from typing import Any, Literal, Unpack, overload

from torchtv import models
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.files import policy
from torchtv.large.layout import is_large, take_tileable
from torchtv.large.tiling import Tiles
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import Array, ArrayLike
from torchtv.typing.arrays import ImageT, NotNumpy
from torchtv.weights.bands import bands_rule
from torchtv.weights.base import Weight

_LEARNED_TILE = 384  # on a tile of 1024, the prior's activations take over a gigabyte


class _Keywords(TaskOptions, total=False):
    tile: Tiles | int | None


@overload
def denoise(
    image: ImageT,
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> ImageT: ...
@overload
def denoise(
    image: ImageT,
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[ImageT, Info]: ...
@overload
def denoise(
    image: NotNumpy, weight: Weight = ..., *, return_info: bool = ..., **keywords: Unpack[_Keywords]
) -> Any: ...
@task
@policy.on_images(policy.denoising)
def denoise(
    image: ArrayLike,
    weight: Weight = "auto",
    *,
    tile: Tiles | int | None = None,
    **keywords: Unpack[AllOptions],
) -> Array | tuple[Array, Info]:
    """Remove noise: find the u that minimises D(u, image) + weight · R(u).

    D is the data term of `noise`, by default half the squared distance. R is the `regularizer`, by
    default total variation: the sum over pixels of the gradient's length. With five channels or
    more, the automatic settings take it in a basis that decorrelates them.

    Args:
        image: `(H, W)`, `(C, H, W)`, `(B, C, H, W)`, a channels-last NumPy array or an
            `io.Image`. Unsigned integers are scaled to [0, 1].
        weight: Larger smooths more: a number, one for each image, a map, or a rule. "auto" takes
            the one of least expected error.
        tile: Solve a large image in overlapping tiles of this side. A Dask array always is, and
            gives a Dask array.
        **keywords: Those that all tasks share, such as `sigma`, `regularizer` and `tol`: see
            `torchtv.TaskOptions`.

    Returns:
        The clean image, with the input's shape, container, layout and float type.
        With `return_info=True`, the pair of that and an `Info`.

    Examples:
        A step stays sharp, and its two sides move together by the weight over their width:

        >>> import torch, torchtv
        >>> step = torch.tensor([[0.0, 0.0, 1.0, 1.0]])
        >>> torchtv.denoise(step, 0.2, tol=1e-4).round(decimals=2)
        tensor([[0.1000, 0.1000, 0.9000, 0.9000]])

    References:
        L. Rudin, S. Osher and E. Fatemi, "Nonlinear total variation based noise removal
        algorithms", Physica D 60, 1992.
    """
    options = Options(**keywords)
    is_free = isinstance(weight, str) and weight == "auto" and options.radius is None
    if tile is None and options.prior is not None and is_free and is_large(image):
        tile = _LEARNED_TILE
    data, layout = take_tileable(image, "image", options, tile)
    period = (1,) * options.ndim
    job = Job(data, models.denoising, options, period=period, blurs_only=True, is_separable=True)
    return run(prepared(job, layout, "image"), weight, layout, bands_rule(data.shape[1], options))
