"""The task that removes noise."""

from typing import Any

from torchtv import models
from torchtv.calls.arrays import take_image
from torchtv.calls.job import Job
from torchtv.calls.options import Options, task
from torchtv.large.run import in_tiles, wants_tiles
from torchtv.large.tiling import Tiles
from torchtv.tasks.pipeline import prepared, run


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
    data, layout = take_image(image, "image", options.ndim, options.channel_axis, allow_nan=True)
    job = Job(data, models.denoising, options, period=(1,) * options.ndim)
    return run(prepared(job, layout, "image"), weight, layout)
