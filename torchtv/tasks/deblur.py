"""The task that undoes a blur."""

from functools import partial
from typing import Any

from torchtv import models
from torchtv.calls.arrays import take_image
from torchtv.calls.job import Job
from torchtv.calls.options import Options, task
from torchtv.large.run import in_tiles, wants_tiles
from torchtv.large.tiling import Tiles
from torchtv.operators import Operator
from torchtv.tasks.pipeline import prepared, run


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
    data, layout = take_image(image, "image", options.ndim, options.channel_axis, allow_nan=True)
    model = partial(models.deblurring, psf=psf, boundary=boundary)
    period = None if isinstance(psf, Operator) else (1,) * options.ndim
    job = Job(data, model, options, period=period, psf=psf)
    return run(prepared(job, layout, "image"), weight, layout)
