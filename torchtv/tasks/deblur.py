"""The task that undoes a blur."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack, cast, overload

from torch import Tensor

from torchtv import models
from torchtv._base.warnings import ConvergenceWarning, warn
from torchtv.calls.batches import EachImage
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.files import policy
from torchtv.large.layout import is_large, take_tileable
from torchtv.large.tiling import Tiles
from torchtv.operators import Gradient, Operator
from torchtv.psf import named
from torchtv.tasks.estimate_psf import estimate_blur
from torchtv.tasks.lens import Aberration, with_settings, without_aberration
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import (
    Array,
    ArrayLike,
    BlurKind,
    Boundary,
    PathLike,
    Psf,
)
from torchtv.typing.arrays import ImageT, NotNumpy
from torchtv.weights.base import Weight

_LARGE_STEPS = 18  # of a large photograph's blind deblurring
_MOST_STEPS = 600  # of any other's: around a bright light, thousands more change little


class _Keywords(TaskOptions, total=False):
    boundary: Boundary
    offset: float | None
    aberration: Aberration
    tile: Tiles | int | None


@overload
def deblur(
    image: ImageT,
    psf: Psf | PathLike | None = ...,
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> ImageT: ...
@overload
def deblur(
    image: ImageT,
    psf: Psf | PathLike | None = ...,
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[ImageT, Info]: ...
@overload
def deblur(
    image: NotNumpy,
    psf: Psf | PathLike | None = ...,
    weight: Weight = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Any: ...
@task
@policy.on_images(policy.deblurring)
def deblur(
    image: ArrayLike,
    psf: Psf | PathLike | None = None,
    weight: Weight = "auto",
    *,
    boundary: Boundary = "unknown",
    offset: float | None = None,
    aberration: Aberration = None,
    tile: Tiles | int | None = None,
    **keywords: Unpack[AllOptions],
) -> Array | tuple[Array, Info]:
    """Undo a blur: find the u that minimises D(psf ∗ u, image) + weight · R(u).

    D is the data term of `noise`, by default half the squared distance. R is the `regularizer`, by
    default total variation: the sum over pixels of the gradient's length.

    Args:
        image: `(H, W)`, `(C, H, W)`, `(B, C, H, W)`, a channels-last NumPy array or an
            `io.Image`. Unsigned integers are scaled to [0, 1].
        psf: The point spread function, which is the image of one bright pixel: `(h, w)`,
            `(C, h, w)`, `(B, C, h, w)` or a `VaryingBlur`. It is centred at `size // 2`, and is
            scaled to sum to one. With None it is estimated from the image, as by `estimate_psf`,
            whose kinds may be given here too. It may be named as on the command line: by its file,
            or as "disk:5", "points" or "widefield:na=1.4,wavelength=0.52".
        weight: Larger smooths more: a number, one for each image, a map, or a rule. "auto" takes
            the one of least expected error.
        boundary: What lay outside the image. "unknown" solves for it, which suits any real
            photograph; "periodic" is the quickest.
        offset: The camera's level with no light. The psf and the Poisson fit apply to what lies
            above it, and the result has it too. It is 0 by default; with `noise="poisson"` and
            the automatic weight it is found from how the noise grows.
        aberration: First undo lateral chromatic aberration: each channel's magnification about
            the centre, or "auto" to find them from the picture.
        tile: Solve a large image in overlapping tiles of this side. A Dask array always is, and
            gives a Dask array.
        **keywords: Those that all tasks share, such as `sigma`, `regularizer` and `tol`: see
            `torchtv.TaskOptions`.

    Returns:
        The sharp image, with the input's shape, container, layout and float type.
        With `return_info=True`, the pair of that and an `Info`.

    Examples:
        >>> import torch, torchtv
        >>> square = torch.zeros(16, 16)
        >>> square[4:12, 4:12] = 1
        >>> psf = torchtv.psf.gaussian(1.0)
        >>> blurred = torchtv.operators.Blur(psf, "reflect")(square)
        >>> sharp = torchtv.deblur(blurred, psf, 1e-3)
        >>> round(blurred[8, 4].item(), 1), round(sharp[8, 4].item(), 1)
        (0.7, 1.0)

    References:
        A. Chambolle and T. Pock, "A first-order primal-dual algorithm for convex problems with
        applications to imaging", J. Math. Imaging Vis. 40, 2011.
    """
    options = Options(**keywords)
    is_automatic, is_large_photograph = isinstance(weight, str) and weight == "auto", False
    is_blind = psf is None or (isinstance(psf, str) and not named.is_name(psf))
    if is_blind and is_automatic and tile is None and _is_large_photograph(image, options):
        tile, is_large_photograph = Tiles(), True
    data, layout = take_tileable(image, "image", options, tile)
    data, scales = without_aberration(data, aberration, layout, options)
    found, kernel = None, cast(Psf, psf)
    if is_blind:
        confidence = layout.take_map(options.confidence, "confidence")
        found = estimate_blur(data, confidence, cast(BlurKind, psf or "auto"))
        kernel = cast(Psf, EachImage(found.kernels)) if is_automatic and len(data) else found.psf
    elif named.is_name(psf):
        kernel = named.array_kernel(psf, data, Gradient(options.ndim, options.spacing).spacing)
    is_left = is_automatic and found is not None and set(found.kinds) == {"none"}
    is_budgeted = is_automatic and found is not None and not is_left
    budget = _budget(options, is_large_photograph) if is_budgeted else {}
    options = replace(options, **budget)
    finds_offset = is_automatic and options.noise == "poisson" and options.radius is None
    job = Job(
        data,
        partial(models.deblurring, psf=kernel, boundary=boundary),
        options,
        period=None if isinstance(kernel, Operator) else (1,) * options.ndim,
        blurs_only=True,
        psf=kernel,
        psf_error=None if found is None else found.error,
        dark_level=offset if offset is not None or finds_offset else 0.0,
        is_separable=True,
    )
    if is_left:  # with no blur to undo, the quick and gentle rule of `denoise` serves
        job = replace(job, model=models.denoising, psf=None, psf_error=None)
    answer = with_settings(run(prepared(job, layout, "image"), weight, layout), scales, options)
    if not options.return_info or not (found or named.is_name(psf)):
        return answer
    result, info = answer
    used = found.psf if found else cast(Tensor, kernel)
    info = replace(info, psf=used.numpy(force=True) if layout.is_numpy else used)
    if found:
        settings = info.settings | budget | {"psf": info.psf} | ({"tile": tile} if tile else {})
        info = replace(info, psf_kind=found.kinds, psf_confidence=found.confidence)
        info = replace(info, psf_runners_up=[[*own[1:]] for own in found.ranked], settings=settings)
    return result, info


def _is_large_photograph(image: ArrayLike, options: Options) -> bool:
    """Whether the model is the default one, on so many pixels that it is best solved in tiles."""
    model = options.regularizer, options.mu, options.radius, options.bounds, options.spacing
    is_plain = options.noise == "gaussian" and all(value is None for value in model)
    return is_plain and is_large(image)


def _budget(options: Options, is_large_photograph: bool) -> dict[str, Any]:
    """The steps under an estimated psf, unless the caller has said how to solve."""
    if (options.tol, options.max_iter, options.solver) != (Options.tol, None, None):
        return {}
    if not is_large_photograph:
        return {"max_iter": _MOST_STEPS}
    warn(
        f"stopped after {_LARGE_STEPS} steps, short of tol: in a photograph this large, what is "
        "left is far less than the error of an estimated psf. Give max_iter to go on",
        ConvergenceWarning,
    )
    return {"tol": 0, "max_iter": _LARGE_STEPS}
