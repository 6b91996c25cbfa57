"""The task on samples that lie off the grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Unpack, overload

import torch
from torch import Tensor

from torchtv import models
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.missing import fill_with_mean, without_sentinels
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.calls.samples import take_samples, with_scattered_noise
from torchtv.operators.samplers.sampling import as_shape
from torchtv.psf.named import fixed_kernel
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import (
    Array,
    ArrayLike,
    ArrayT,
    Basis,
    PathLike,
    Psf,
    SamplingBoundary,
    Window,
)
from torchtv.typing.arrays import NotNumpy
from torchtv.weights.auto.sampled import sampled_rule
from torchtv.weights.auto.scattered import Scattered
from torchtv.weights.base import Weight


class _Keywords(TaskOptions, total=False):
    psf: Psf | PathLike | None
    basis: Basis | Literal["auto"] | Sequence[Basis]
    boundary: SamplingBoundary
    zoom: float
    window: Window | Literal["auto"] | None
    per_image: bool
    voronoi: bool
    bending: ArrayLike | None


@overload
def resample(
    values: ArrayT,
    positions: ArrayLike,
    shape: Sequence[int],
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> ArrayT: ...
@overload
def resample(
    values: ArrayT,
    positions: ArrayLike,
    shape: Sequence[int],
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[ArrayT, Info]: ...
@overload
def resample(
    values: NotNumpy,
    positions: ArrayLike,
    shape: Sequence[int],
    weight: Weight = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Any: ...
@task
def resample(
    values: ArrayLike,
    positions: ArrayLike,
    shape: Sequence[int],
    weight: Weight = "auto",
    *,
    psf: Psf | PathLike | None = None,
    basis: Basis | Literal["auto"] | Sequence[Basis] = "auto",
    boundary: SamplingBoundary = "unknown",
    zoom: float = 1,
    window: Window | Literal["auto"] | None = "auto",
    per_image: bool = False,
    voronoi: bool = False,
    bending: ArrayLike | None = None,
    **keywords: Unpack[AllOptions],
) -> Array | tuple[Array, Info]:
    """Make an image from noisy, blurred samples at any positions.

    It finds the u that minimises D(S (window ∗ psf ∗ u), values) + weight · R(u) + ½ bending ‖Δu‖²,
    where S gives the interpolant's values at the positions. D is the data term of `noise`, and R
    the `regularizer`.

    Args:
        values: One for each position, after a batch and channels if any. In a NumPy array the
            channels may come last. NaN and masked ones are missing.
        positions: `(..., 2)` as (row, column), with pixel centres at the integers.
        shape: The height and width of the grid.
        weight: Larger smooths more: a number, one for each image, a map, or a rule.
        psf: A kernel or a transfer function (see `torchtv.psf`), in output pixels.
        basis: The interpolant: cubic "spline", or "fourier", which is band-limited and slower; or
            one for each image. "auto" is "spline", unless the weight is left to the task and
            dense samples prove to be band-limited.
        boundary: With "unknown", samples up to 3 pixels outside the image count and any further
            ones are ignored. With "periodic" they wrap around.
        zoom: The result has `zoom` times the sides; its pixel j lies at (j + 0.5) / zoom − 0.5.
        window: "ideal" or "prolate" says that the samples hold no frequency too high for the
            unzoomed grid; None that they may. "auto" is "ideal" for a zoom with no psf and fewer
            than 1.5 samples an unzoomed pixel.
        per_image: The first axis of `positions` is the batch's.
        voronoi: Weigh each squared residual by the area of its sample's Voronoi cell.
        bending: Bridges gaps smoothly. By default there is none, unless the weight and the
            regulariser are both left to the task: then it is chosen too, and reported as
            `info.bending`.
        **keywords: Those that all tasks share, such as `sigma`, `regularizer` and `tol`: see
            `torchtv.TaskOptions`.

    Returns:
        The image, in the container and float type of the values, with their batch and channels.
        With `return_info=True`, the pair of that and an `Info`.

    Examples:
        A ramp, measured at 300 random places:

        >>> import torch, torchtv
        >>> positions = 8 * torch.rand(300, 2) - 0.5
        >>> image = torchtv.resample(positions[:, 1] / 10, positions, (8, 8), 1e-3)
        >>> image[4, 2:6].round(decimals=1)
        tensor([0.2000, 0.3000, 0.4000, 0.5000])

    References:
        A. Almansa, V. Caselles, G. Haro and B. Rougé, "Restoration and zoom of irregularly sampled,
        blurred and noisy images by accurate total variation minimization with local
        constraints", IMA preprint 2088, 2006.
    """
    options, psf = Options(**keywords), fixed_kernel(psf)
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
        basis="spline" if basis == "auto" else basis,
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
        locate=partial(_pixels_under, groups, zoom, boundary == "periodic"),
    )
    rule = sampled_rule(options, bending)
    is_direct = psf is None and zoom == 1 and window in ("auto", None) and not voronoi
    if rule and rule.chooses_bending and is_direct and basis in ("auto", "spline"):
        rule = Scattered(True, groups.flatten(1, -2), shape, basis == "auto")
    job = without_sentinels(prepared(job, layout, "values"), "values")
    return run(with_scattered_noise(job, groups), weight, layout, rule)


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
