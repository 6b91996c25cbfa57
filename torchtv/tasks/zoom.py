"""The task of enlarging an image."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, Literal, Unpack, overload

from torchtv import models
from torchtv.calls.arrays import take_image
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.files import policy
from torchtv.psf.named import fixed_kernel
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import (
    Array,
    ArrayLike,
    PathLike,
    Psf,
    SamplingBoundary,
    Window,
)
from torchtv.typing.arrays import ImageT, NotNumpy
from torchtv.weights.auto.sampled import sampled_rule
from torchtv.weights.base import Weight


class _Keywords(TaskOptions, total=False):
    psf: Psf | PathLike | None
    boundary: SamplingBoundary
    window: Window | Literal["auto"] | None
    bending: ArrayLike | None


@overload
def zoom(
    image: ImageT,
    factor: float,
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> ImageT: ...
@overload
def zoom(
    image: ImageT,
    factor: float,
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[ImageT, Info]: ...
@overload
def zoom(
    image: NotNumpy,
    factor: float,
    weight: Weight = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Any: ...
@task
@policy.on_images(policy.zooming)
def zoom(
    image: ArrayLike,
    factor: float,
    weight: Weight = "auto",
    *,
    psf: Psf | PathLike | None = None,
    boundary: SamplingBoundary = "unknown",
    window: Window | Literal["auto"] | None = "auto",
    bending: ArrayLike | None = None,
    **keywords: Unpack[AllOptions],
) -> Array | tuple[Array, Info]:
    """Enlarge an image, taking it as noisy samples of the result.

    It finds the u that minimises D(S (window ∗ psf ∗ u), image) + weight · R(u) + ½ bending ‖Δu‖²,
    where S samples u at the image's pixels. D is the data term of `noise`, and R the `regularizer`.
    With `sigma=0` and no psf, it finds the least R among the images that have exactly the given low
    frequencies.

    Args:
        image: `(H, W)`, `(C, H, W)`, `(B, C, H, W)`, a channels-last NumPy array or an
            `io.Image`. Unsigned integers are scaled to [0, 1].
        factor: The ratio of the sides. Output pixel j lies at (j + 0.5) / factor − 0.5.
        weight: Larger smooths more: a number, one for each image, a map, or a rule.
        psf: The camera's blur: a kernel or a transfer function, in output pixels.
        boundary: What lay outside the image.
        window: The filter that kept the image free of aliasing, or None if it is not. "auto" is
            "ideal" unless there is a psf.
        bending: The weight on curvature, as for `resample`.
        **keywords: Those that all tasks share, such as `sigma`, `regularizer` and `tol`: see
            `torchtv.TaskOptions`.

    Returns:
        The larger image, in the input's container, layout and float type.
        With `return_info=True`, the pair of that and an `Info`.

    Examples:
        >>> import torch, torchtv
        >>> square = torch.zeros(16, 16)
        >>> square[4:12, 4:12] = 1
        >>> large = torchtv.zoom(square, 2, 0.01)
        >>> large.shape, round(large[16, 16].item(), 1)
        (torch.Size([32, 32]), 1.0)

    References:
        A. Almansa, V. Caselles, G. Haro and B. Rougé, "Restoration and zoom of irregularly sampled,
        blurred and noisy images by accurate total variation minimization with local
        constraints", IMA preprint 2088, 2006.
        P. Weiss, G. Aubert and L. Blanc-Féraud, "Efficient schemes for total variation minimization
        under constraints in image processing", INRIA report 6260, 2007.
    """
    options, psf = Options(**keywords), fixed_kernel(psf)
    if options.ndim != 2:
        raise ValueError(f"zoom takes images, so ndim must be 2, not {options.ndim}")
    data, layout = take_image(image, "image", 2, options.channel_axis, allow_nan=True)
    model = partial(
        models.zooming, factor=factor, psf=psf, boundary=boundary, window=window, bending=bending
    )
    job = prepared(Job(data, model, options, psf=psf), layout, "image")
    if psf is None and (sigma := job.given("sigma")) is not None and not sigma.any():
        return run(dataclasses.replace(job, exact_without_sigma=True), weight, layout)
    return run(job, weight, layout, sampled_rule(options, bending))
