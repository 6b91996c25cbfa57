"""`torchtv resample`: which grid the samples of a file belong on."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

from torchtv import io, survey
from torchtv.calls.info import Info
from torchtv.cli import pictures
from torchtv.cli.batch import Files, Report
from torchtv.cli.options import Run
from torchtv.cli.task_options import Keywords, MapOptions
from torchtv.io.codecs.tiff.georeference import is_geographic

_LEAST_COVER, _SPARSEST, _LARGE = 0.05, 1e-4, 2**22


def pixel_grid(samples: io.Samples, shape: tuple[int, int] | None) -> tuple[int, int]:
    """The grid as given, or the least one with a pixel for the furthest sample."""
    points = samples.positions.reshape(-1, 2)
    if points.numel() == 0 or not points.isfinite().all():
        raise ValueError("positions must be finite, and there must be at least one")
    low, high = points.aminmax(dim=0)
    given = shape or samples.shape
    height, width = given or (int(side) for side in high.round().clamp(min=0) + 1)
    is_world = samples.coordinates in ("degrees", "projected")
    if samples.coordinates is None and given is None:
        cover = float((high - low.clamp(min=0) + 1).clamp(min=0).prod()) / (height * width)
        is_sparse = height * width > max(_LARGE, len(points) / _SPARSEST)
        is_outside = 2 * int((points < -3).any(1).sum()) > len(points)
        is_world = cover < _LEAST_COVER or is_sparse or is_outside
    if is_world:
        raise ValueError(
            f"x runs from {low[1]:g} to {high[1]:g} and y from {low[0]:g} to {high[0]:g}, which "
            "are no pixel numbers; give --cell, the side of a cell in those units"
            + " (or --shape, if they are pixels)"
            * (samples.coordinates is None)
        )
    return height, width


def grid(
    files: Files, run: Run, samples: io.Samples, world: MapOptions, keywords: Keywords
) -> Report:
    crs, in_degrees = world.crs, samples.coordinates == "degrees"
    if in_degrees and not is_geographic(crs := crs or "EPSG:4326"):
        raise ValueError(
            f"the columns are longitude and latitude, but --crs {crs} is a projection; --crs names "
            "the file's own system, and nothing is reprojected"
        )
    y, x = samples.positions.reshape(-1, 2).T
    values = pictures.to_device(samples.values.reshape(-1, len(x)).float(), run)
    image, info = cast(Callable[..., tuple[io.Image, Info]], survey.grid)(
        x,
        y,
        values,
        world.cell,
        crs=crs,
        extent=world.extent,
        max_distance=world.max_distance,
        limits=run.limits,
        **{name: value for name, value in keywords.items() if name != "return_info"},
    )
    pictures.write(files.target, run, replace(image, data=image.data * samples.full_scale))
    pictures.draw(files, run, None, image.data, info)
    return pictures.report(info, samples.full_scale)
