"""The task on samples that lie off the grid."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtv import models
from torchtv.calls.job import Job
from torchtv.calls.missing import fill_with_mean
from torchtv.calls.options import Options, task
from torchtv.calls.samples import take_samples
from torchtv.operators.samplers.sampling import as_shape
from torchtv.tasks.pipeline import prepared, run
from torchtv.weights.auto.sampled import sampled_rule


@task
def resample(
    values: Any,
    positions: Any,
    shape: Sequence[int],
    weight: Any = "auto",
    *,
    psf: Any = None,
    basis: str = "spline",
    boundary: str = "unknown",
    zoom: float = 1,
    window: str | None = "auto",
    per_image: bool = False,
    voronoi: bool = False,
    bending: Any = None,
    **keywords: Any,
) -> Any:
    """Make an image of `shape` from noisy, blurred samples at any positions.

    It minimises D(S (window ∗ psf ∗ u), values) + weight · R(u) + ½ bending ‖Δu‖², where S gives
    the interpolant's values at the positions.

    values: One for each position, after a batch and channels if any. In a NumPy array the channels
        may come last.
    positions: `(..., 2)` as (row, column), with pixel centres at the integers.
    psf: A kernel or a transfer function (see `torchtv.psf`), in output pixels.
    basis: The interpolant: cubic "spline", or "fourier", which is band-limited and slower.
    boundary: With "unknown", samples up to 3 pixels outside the image count and any further ones
        are ignored. With "periodic" they wrap around.
    zoom: The result has `zoom` times the sides; its pixel j lies at (j + 0.5) / zoom − 0.5.
    window: "ideal" or "prolate" says that the samples hold no frequency too high for the unzoomed
        grid; None that they may. "auto" is "ideal" for a zoom with no psf and fewer than 1.5
        samples an unzoomed pixel.
    per_image: The first axis of `positions` is the batch's.
    voronoi: Weigh each squared residual by the area of its sample's Voronoi cell.
    bending: Bridges gaps smoothly. By default there is none, unless the weight and the regulariser
        are both left to the task: then it is chosen too, and reported as `info.bending`.
    """
    options = Options(**keywords)
    if options.ndim != 2:
        raise ValueError(f"resample makes images, so ndim must be 2, not {options.ndim}")
    data, positions, layout = take_samples(values, positions, per_image, options.channel_axis)
    shape, groups = as_shape(shape), positions if per_image else positions[None]
    model = partial(
        models.resampling,
        positions=positions
        if len(data) or not per_image
        else groups.new_zeros(1, *groups.shape[1:]),
        shape=shape,
        psf=psf,
        basis=basis,
        boundary=boundary,
        zoom=zoom,
        window=window,
        per_image=per_image,
        voronoi=voronoi,
        bending=bending,
    )
    job = Job(
        data,
        model,
        options,
        is_image=False,
        psf=psf,
        fill=fill_with_mean,
        estimate_sigma=partial(_estimate_sigma, data, groups),
        locate=partial(_pixels_under, groups, zoom, boundary == "periodic"),
    )
    return run(prepared(job, layout, "values"), weight, layout, sampled_rule(options, bending))


def _estimate_sigma(data: Tensor, positions: Tensor) -> Tensor:
    from torchtv.noise.scattered import estimate_scattered_sigma

    return estimate_scattered_sigma(data.flatten(2), positions.flatten(1, -2))


def _pixels_under(positions: Tensor, zoom: float, periodic: bool, image: Tensor) -> Tensor:
    """For each sample, the value of the pixel of a `(B, 1, H, W)` map that it falls in."""
    cells, sides = (
        ((positions.detach() + 0.5) * zoom).floor(),
        positions.new_tensor(image.shape[2:]),
    )
    cells = cells.remainder(sides) if periodic else cells.clamp_min(0).minimum(sides - 1)
    rows, columns = cells.long().unbind(-1)
    members = torch.arange(len(image), device=image.device).reshape(-1, *[1] * (rows.ndim - 1))
    return image[members, 0, rows, columns][:, None]
