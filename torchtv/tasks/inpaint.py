"""The task that fills holes."""

import dataclasses
from typing import Any

import torch

from torchtv import models
from torchtv.calls.arrays import take_image
from torchtv.calls.job import Job
from torchtv.calls.options import Options, task
from torchtv.large.run import in_tiles, wants_tiles
from torchtv.large.tiling import Tiles
from torchtv.models.denoising import known_samples
from torchtv.tasks.pipeline import prepared, run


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
    holes = ~known_samples(data, layout.take_map(mask, "mask"))
    job = Job(
        torch.where(holes, torch.nan, data),
        models.inpainting,
        options,
        period=(1,) * options.ndim,
        exact_without_sigma=True,
    )
    job = prepared(job, layout, "image", holes, expects_nan=True)
    return run(job, weight, dataclasses.replace(layout, mask=None))
