"""The task that makes an image of Cartesian k-space."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Unpack, cast, overload

import torch
from torch import Tensor

from torchtv import models
from torchtv._base.tensors import abs2, as_tensor, safe_sqrt
from torchtv.calls.arrays import Layout, take_values
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.missing import fill_with_zero
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.models.assemble import ModelKeywords
from torchtv.models.fidelity import checked_confidence
from torchtv.models.regularizers import resolve_regularizer
from torchtv.mri.kspace import Axes, take_kspace
from torchtv.mri.receivers import receivers
from torchtv.mri.weight import FromNoise
from torchtv.operators import Mask, Operator
from torchtv.problem import Problem
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import Array, ArrayLike, ArrayT
from torchtv.weights.base import Weight

FRAME_SPACING = 0.25
"""How many pixels apart frames count as. `scripts/calibrate_mri.py` gains little below it."""


class _Keywords(TaskOptions, total=False):
    maps: ArrayLike | None
    noise_scan: ArrayLike | None
    time_axis: int | None


@overload
def reconstruct(
    kspace: ArrayT,
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> ArrayT: ...
@overload
def reconstruct(
    kspace: ArrayT,
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[ArrayT, Info]: ...
@task
def reconstruct(
    kspace: ArrayLike,
    weight: Weight = "auto",
    *,
    maps: ArrayLike | None = None,
    noise_scan: ArrayLike | None = None,
    time_axis: int | None = None,
    **keywords: Unpack[AllOptions],
) -> Array | tuple[Array, Info]:
    """Make an image of Cartesian k-space: the u that minimises D(A u, kspace) + weight · R(u).

    A is `operators.CartesianFourier` with the maps of `espirit`. D is half the squared distance,
    after the coils have been whitened and compressed. R is the `regularizer`, by default total
    variation, of the image less its smooth phase. A subject that folds into the field of view gets
    a second set of maps, and the two images' root sum of squares.

    Args:
        kspace: Centred, complex `(coils, H, W)`, with 0 where not sampled; `(H, W)` for one coil,
            or a batch `(B, coils, H, W)`. With `ndim=3`, each has `(D, H, W)`.
        weight: Larger smooths more: a number, one for each image, a map, or a rule. "auto" follows
            from the noise's level, with no search.
        maps: `(coils, *shape)` or a batch of those, in place of `espirit`'s. The coils and the
            phase are then taken as they are, and gradients reach the maps.
        noise_scan: `(coils, N)` samples of noise alone, by which to whiten the coils.
        time_axis: For a series of slices, the axis of its frames, which are restored together.
        **keywords: Those that all tasks share, such as `strength`, `regularizer` and `tol`: see
            `torchtv.TaskOptions`. `channel_axis` is that of the coils, and `sigma` is √E|n|².

    Returns:
        The complex image, `(H, W)`, `(D, H, W)` or `(T, H, W)`, or a batch of those. Its modulus
        is on the scale of the coil images' root sum of squares. With `return_info=True`, the pair
        of that and an `Info`.

    Examples:
        >>> import torch, torchtv
        >>> square = torch.zeros(32, 32)
        >>> square[8:24, 8:24] = 1
        >>> lines = ((torch.arange(32) - 16).abs() < 4) | (torch.arange(32) % 3 == 1)
        >>> kspace = torchtv.operators.CartesianFourier(lines)(square)
        >>> round(torchtv.mri.reconstruct(kspace).abs()[16, 16].item(), 1)
        1.0

    References:
        M. Lustig, D. Donoho and J. Pauly, "Sparse MRI: the application of compressed sensing for
        rapid MR imaging", Magn. Reson. Med. 58, 2007.
    """
    job, layout, rule = stated(kspace, Options(**keywords), maps, noise_scan, time_axis)
    return run(job, weight, layout, rule)


def stated(
    kspace: ArrayLike,
    options: Options,
    maps: ArrayLike | None = None,
    noise_scan: ArrayLike | None = None,
    time_axis: int | None = None,
) -> tuple[Job, Layout, FromNoise | None]:
    """The job of `reconstruct`, how to give its result, and its own rule where that applies."""
    scans, axes = take_kspace(kspace, options.ndim, options.channel_axis, time_axis)
    confidence = _confidence(
        options.confidence, scans, axes, maps is None or noise_scan is not None
    )
    scans = scans if confidence is None else scans * (confidence > 0)
    sampled, scanner = (scans != 0).any(1, keepdim=True), receivers(scans, axes, maps, noise_scan)

    options = replace(options, ndim=scans.ndim - 2, channel_axis=None, confidence=confidence)
    if time_axis is not None and options.spacing is None:
        options = replace(options, spacing=(FRAME_SPACING, 1.0, 1.0))
    model = partial(_model, operator=scanner.operator(sampled, axes.ndim), gains=scanner.gains)
    job = Job(scanner.data, model, options, is_image=False, fill=fill_with_zero)
    job = replace(job, estimate_sigma=scanner.sigma)
    is_numpy = not isinstance(kspace, Tensor)
    layout = _Combined(options.ndim, axes.leading, None, scans.dtype, is_numpy, scanner.count)
    is_variation = resolve_regularizer(options.regularizer, None, 1).degree == 1
    rule = FromNoise(scanner.maps) if is_variation and options.noise == "gaussian" else None
    return prepared(job, layout, "kspace", ~sampled), layout, rule


def _model(
    data: Tensor,
    weight: ArrayLike,
    *,
    operator: Operator,
    gains: Tensor | None,
    **keywords: Unpack[ModelKeywords],
) -> Problem:
    problem = models.restoring(data, operator, weight, **keywords)
    return problem if gains is None else replace(problem, output=Mask(gains) @ problem.output)


def _confidence(given: ArrayLike | None, scans: Tensor, axes: Axes, mixes: bool) -> Tensor | None:
    if given is None:
        return None
    confidence = checked_confidence(axes.arranged(as_tensor(given, "confidence")), scans)
    if confidence is None or not mixes:
        return confidence
    if (confidence != confidence[:, :1]).any():
        raise ValueError(
            "confidence must be the same for every coil, since the coils are mixed; leave a bad "
            "coil out of kspace, or give maps="
        )
    return confidence[:, :1]


@dataclass(frozen=True)
class _Combined(Layout):
    """A solution has a channel for each of the `sets` of maps, and the result has none."""

    sets: int

    def give(self, batch: Tensor) -> Array:
        if self.sets > 1:
            batch = batch[:, :1].sgn() * safe_sqrt(abs2(batch).sum(1, keepdim=True))
        return super().give(batch)

    def give_map(self, batch: Tensor, name: str = "") -> Array:
        images = batch[:, 0] if self.leading == 2 else batch[0, 0]
        return images.numpy(force=True) if self.is_numpy else images

    def take_map(self, value: object, name: str) -> object:
        own = super().take_map(value, name)
        return own[:, None] if isinstance(own, Tensor) and own.ndim == self.ndim + 1 else own

    def take_result(self, value: object, name: str) -> Tensor | None:
        if value is None:
            return None
        image = cast(Tensor, self.take_map(take_values(value, name)[0], name))
        is_first = torch.arange(self.sets, device=image.device) == 0
        return image * is_first.reshape(-1, *[1] * self.ndim)
