"""The task of enlarging an image."""

import dataclasses
from functools import partial
from typing import Any

from torchtv import models
from torchtv.calls.arrays import take_image
from torchtv.calls.job import Job
from torchtv.calls.options import Options, task
from torchtv.tasks.pipeline import prepared, run
from torchtv.weights.auto.sampled import sampled_rule


@task
def zoom(
    image: Any,
    factor: float,
    weight: Any = "auto",
    *,
    psf: Any = None,
    boundary: str = "unknown",
    window: str | None = "auto",
    bending: Any = None,
    **keywords: Any,
) -> Any:
    """Enlarge an image by `factor`; output pixel j lies at (j + 0.5) / factor − 0.5.

    The image is taken as noisy samples of the result, filtered by `psf` (a kernel or a transfer
    function, in output pixels) and by `window`: "ideal", "prolate" or None, and by default "ideal"
    unless there is a psf. `boundary` is "unknown" or "periodic"; `bending` is as in `resample`.

    With `sigma=0` and no psf this is Weiss's zoom: the least R among the images that have exactly
    the given low frequencies.
    """
    options = Options(**keywords)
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
