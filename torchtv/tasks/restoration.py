"""The tasks on images: denoise, deblur, inpaint, demosaic, and restore for any operator."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtv import models
from torchtv.models.denoising import known_samples
from torchtv.operators import Operator
from torchtv.operators.foreign import as_operator
from torchtv.operators.linear import check_adjoint, on_batches
from torchtv.tasks.arrays import Layout, take_image, take_values
from torchtv.tasks.job import Job
from torchtv.tasks.options import Options, task
from torchtv.tasks.pipeline import run
from torchtv.tasks.tiled.run import in_tiles, wants_tiles
from torchtv.tiling import Tiles


@task
def denoise(
    image: Any, weight: Any = "auto", *, tile: Tiles | int | None = None, **keywords: Any
) -> Any:
    """Remove noise: minimise D(u, image) + weight · R(u).

    `image` is `(H, W)`, `(C, H, W)`, `(B, C, H, W)` or a channels-last NumPy array. Unsigned
    integers are scaled to [0, 1]. The result has the input's container, layout and float type.
    `weight` is a number, one for each image, a map, or the name of a rule; larger smooths more.
    `tile` solves a large image in overlapping tiles of that side. A Dask array is always tiled,
    and gives a Dask array.
    """
    options = Options(**keywords)
    if wants_tiles(image, tile):
        return in_tiles(denoise, image, tile, weight=weight, **keywords)
    data, layout = take_image(image, "image", options.ndim, options.channel_axis)
    return run(Job("denoise", data, models.denoising, options), weight, layout)


@task
def deblur(
    image: Any,
    psf: Any,
    weight: Any = "auto",
    *,
    boundary: str = "unknown",
    tile: Tiles | int | None = None,
    **keywords: Any,
) -> Any:
    """Undo a known blur: minimise D(psf ∗ u, image) + weight · R(u). The size is kept.

    `psf` is `(h, w)`, `(C, h, w)` or `(B, C, h, w)`, centred at `size // 2`, and is normalised.
    `boundary` says what lay outside the image: "unknown" suits any real photograph; the others are
    "periodic", "reflect", "replicate" and "zero". `tile` is as for `denoise`.
    """
    options = Options(**keywords)
    if wants_tiles(image, tile):
        return in_tiles(deblur, image, tile, psf=psf, weight=weight, boundary=boundary, **keywords)
    data, layout = take_image(image, "image", options.ndim, options.channel_axis)
    model = partial(models.deblurring, psf=psf, boundary=boundary)
    return run(Job("deblur", data, model, options), weight, layout)


@task
def inpaint(
    image: Any,
    mask: Any = None,
    weight: Any = "auto",
    *,
    tile: Tiles | int | None = None,
    **keywords: Any,
) -> Any:
    """Fill the pixels where `mask` is True or `image` is NaN.

    With the default weight and no `sigma`, the other pixels are kept exactly. `tile` is as for
    `denoise`.
    """
    options = Options(**keywords)
    if wants_tiles(image, tile):
        return in_tiles(inpaint, image, tile, mask=mask, weight=weight, **keywords)
    data, layout = take_image(image, "image", options.ndim, options.channel_axis, allow_nan=True)
    data = torch.where(known_samples(data, layout.take_map(mask, "mask")), data, torch.nan)
    return run(
        Job("inpaint", data, models.inpainting, options, exact_without_sigma=True), weight, layout
    )


@task
def demosaic(
    mosaic: Any,
    pattern: Any,
    weight: Any = "auto",
    *,
    psf: Any = None,
    boundary: str = "unknown",
    tile: Tiles | int | None = None,
    **keywords: Any,
) -> Any:
    """Make a colour image from a sensor's `(H, W)` or `(B, 1, H, W)` mosaic.

    `pattern` is read row by row from the top left: "RGGB", "xtrans", rows of letters or an array,
    as for `operators.Mosaic`. A `psf`, one for each channel if they differ, is undone too. With the
    default weight and no `sigma`, the samples are kept exactly. `tile` is as for `denoise`.
    """
    options = Options(**keywords)
    if options.ndim != 2:
        raise ValueError(f"a mosaic has ndim=2, not {options.ndim}")
    if wants_tiles(mosaic, tile):
        own = {"pattern": pattern, "weight": weight, "psf": psf, "boundary": boundary}
        return in_tiles(demosaic, mosaic, tile, **own, **keywords)
    data, layout = take_image(mosaic, "mosaic", 2, options.channel_axis)
    model = partial(models.demosaicing, pattern=pattern, psf=psf, boundary=boundary)
    return run(Job("demosaic", data, model, options, exact_without_sigma=True), weight, layout)


@task
def restore(data: Any, operator: Operator, weight: Any = "auto", **keywords: Any) -> Any:
    """Invert any linear operator: minimise D(operator(u), data) + weight · R(u).

    The result has the shape of `operator.H(data)`. The adjoint is checked first. A deepinv
    `LinearPhysics` is taken as an operator.
    """
    options = Options(**keywords)
    operator = as_operator(operator)
    values, dtype = take_values(data, "data")
    if options.channel_axis is not None:
        values = values.movedim(options.channel_axis, -options.ndim - 1)
    with torch.no_grad():
        image = operator.adjoint(values)
        check_adjoint(operator, image)
    leading = image.ndim - options.ndim
    if not 0 <= leading <= 2:
        raise ValueError(
            f"operator.H(data) has shape {tuple(image.shape)}, which is no image with "
            f"ndim={options.ndim}"
        )
    layout = Layout(
        options.ndim, leading, options.channel_axis, dtype, not isinstance(data, Tensor)
    )
    if leading < 2:
        operator, values = on_batches(operator, 2 - leading), values[(None,) * (2 - leading)]
    model = partial(models.restoring, operator=operator)
    return run(Job("restore", values, model, options), weight, layout)
