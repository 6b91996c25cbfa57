"""The task that makes a colour image from a sensor's mosaic."""

from functools import partial
from typing import Any

from torchtv import models
from torchtv.calls.arrays import take_image
from torchtv.calls.job import Job
from torchtv.calls.missing import fill_by_phase
from torchtv.calls.options import Options, task
from torchtv.large.run import in_tiles, wants_tiles
from torchtv.large.tiling import Tiles
from torchtv.operators import Operator
from torchtv.tasks.pipeline import prepared, run
from torchtv.weights.auto.window import pattern_period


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
    data, layout = take_image(mosaic, "mosaic", 2, options.channel_axis, allow_nan=True)
    model = partial(models.demosaicing, pattern=pattern, psf=psf, boundary=boundary)
    period = pattern_period(pattern)
    job = Job(
        data,
        model,
        options,
        period=None if isinstance(psf, Operator) else period,
        psf=psf,
        exact_without_sigma=True,
        fill=partial(fill_by_phase, period),
    )
    return run(prepared(job, layout, "mosaic"), weight, layout)
