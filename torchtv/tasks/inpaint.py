"""The task that fills holes."""

from typing import Any

import torch

from torchtv import models
from torchtv.calls.arrays import take_image
from torchtv.calls.job import Job
from torchtv.calls.options import Options, task
from torchtv.large.run import in_tiles, wants_tiles
from torchtv.large.tiling import Tiles
from torchtv.models.denoising import known_samples
from torchtv.tasks.pipeline import run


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
