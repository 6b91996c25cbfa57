"""The task that reconstructs slices from their sinograms."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Literal, Unpack, overload

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, checkable
from torchtv.calls.arrays import Layout
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.ct.scanner import Scanner
from torchtv.ct.sinograms import filled, take_sinogram
from torchtv.ct.weight import ScanWeight
from torchtv.models.regularizers import resolve_regularizer
from torchtv.models.restoring import restoring
from torchtv.operators import Operator, Radon
from torchtv.operators.foreign import Physics, as_operator
from torchtv.operators.linear import check_adjoint
from torchtv.operators.projectors.beams import Projector, as_angles, check_sinogram
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import Array, ArrayLike, ArrayT
from torchtv.typing.arrays import NotNumpy
from torchtv.weights.base import Weight


class _Keywords(TaskOptions, total=False):
    center: ArrayLike | None
    operator: Operator | Physics | None
    stripes: bool


@overload
def reconstruct(
    sinogram: ArrayT,
    angles: ArrayLike | None = ...,
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> ArrayT: ...
@overload
def reconstruct(
    sinogram: ArrayT,
    angles: ArrayLike | None = ...,
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[ArrayT, Info]: ...
@overload
def reconstruct(
    sinogram: NotNumpy,
    angles: ArrayLike | None = ...,
    weight: Weight = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Array | tuple[Array, Info]: ...
@task
def reconstruct(
    sinogram: ArrayLike,
    angles: ArrayLike | None = None,
    weight: Weight = "auto",
    *,
    center: ArrayLike | None = None,
    operator: Operator | Physics | None = None,
    stripes: bool = True,
    **keywords: Unpack[AllOptions],
) -> Array | tuple[Array, Info]:
    """Reconstruct a slice: the u ≥ 0 and the offsets s that minimise

        ½‖A u + s − sinogram‖² + ½‖s / spread‖² + weight · R(u).

    A is the projector, and R the `regularizer`. Each detector has one offset, the same in every
    view, which would otherwise draw a ring. Its `spread` is measured on the sinogram.

    Args:
        sinogram: `(..., angles, detectors)` line integrals, −log(counts / flat). NaN is missing.
            Each one of a stack is solved alone; with `ndim=3`, they are one volume's slices.
        angles: In radians. With an `operator` they may be left out.
        weight: Larger smooths more: a number, one for each image, a map, or a rule.
        center: The detector coordinate of the axis, or one for each image. By default it is found.
        operator: Another geometry, such as a `FanBeam`. It has its own centre and shape.
        stripes: Whether to fit the offsets, and to leave out detectors that are broken.
        **keywords: Those that all tasks share: see `torchtv.TaskOptions`. `bounds` is `(0, None)`
            unless given; `(None, None)` allows negative values.

    Returns:
        `(..., detectors, detectors)` about the axis, in attenuation per pixel, in the sinogram's
        container and float type. With `return_info=True`, the pair of that and an `Info`.

    Examples:
        >>> import torch, torchtv
        >>> square = torch.zeros(32, 32)
        >>> square[8:20, 12:24] = 1
        >>> angles = torch.arange(24) * torch.pi / 24
        >>> sinogram = torchtv.operators.Radon(angles, (32, 32))(square)
        >>> round(torchtv.ct.reconstruct(sinogram, angles)[14, 18].item(), 1)
        1.0
    """
    options = Options(**keywords)
    if options.ndim == 1 or options.channel_axis is not None:
        raise ValueError("a sinogram has no channels, and its ndim is 2, or 3 for a volume")
    operator = None if operator is None else as_operator(operator)
    angles = _angles(angles, operator, center)
    values, dtype = take_sinogram(sinogram, len(angles))
    leading, count = values.shape[: -options.ndim], values.shape[-1]
    if values.ndim < options.ndim:
        raise ValueError(f"ndim=3 needs a stack of sinograms, not shape {tuple(values.shape)}")
    data = values.reshape(leading.numel(), 1, *values.shape[-options.ndim :]).contiguous()
    if isinstance(operator, Projector):
        check_sinogram(values.shape, len(angles), operator.detectors)
    elif operator is not None and len(data):
        with torch.no_grad():
            check_adjoint(operator, operator.adjoint(data[:1].nan_to_num(0, 0, 0)))
    layout = _Slices(options.ndim, 2, None, dtype, not isinstance(sinogram, Tensor), leading)
    if options.bounds is None:
        options = dataclasses.replace(options, bounds=(0.0, None))
    model = partial(restoring, operator=operator or Radon(angles, (count, count)))
    job = Job(data, model, options, is_image=False, fill=filled, is_separable=True)
    job = prepared(job, layout, "sinogram", expects_nan=True)
    # The closed form is for the length of a gradient, under Gaussian noise.
    is_usual = resolve_regularizer(options.regularizer, None, 1).degree == 1
    is_usual = is_usual and options.noise == "gaussian" and isinstance(operator, Projector | None)
    stripes = stripes and options.noise != "poisson"  # counts have no offsets
    scanner = partial(Scanner, angles, _centers(center, data), operator, stripes)
    return run(job, weight, layout, ScanWeight() if is_usual else None, around=scanner)


@dataclasses.dataclass(frozen=True)
class _Slices(Layout):
    """Any number of leading axes, which all make up the batch."""

    stack: torch.Size

    def give_map(self, batch: Tensor, name: str = "") -> Array:
        batch = batch.reshape(*self.stack, *batch.shape[2:])
        return np.ascontiguousarray(batch.numpy(force=True)) if self.is_numpy else batch

    def take_map(self, value: object, name: str) -> object:
        tensor = super().take_map(value, name)
        if not isinstance(tensor, Tensor) or not self.stack:
            return tensor
        if tensor.shape == self.stack:
            return tensor.flatten()
        if tensor.shape[: -self.ndim] == self.stack:
            return tensor.reshape(-1, 1, *tensor.shape[-self.ndim :])
        return tensor


def _angles(angles: ArrayLike | None, operator: Operator | None, center: object) -> Tensor:
    if operator is not None and center is not None:
        raise ValueError("an operator has its own centre of rotation: give center to it")
    if isinstance(operator, Projector):
        return operator.angles
    if angles is None:
        raise ValueError("give the views' angles, in radians, or a Radon or FanBeam as operator")
    return as_angles(angles)


def _centers(center: ArrayLike | None, data: Tensor) -> Tensor | None:
    if center is None:
        return None
    centers = as_finite(center, "center").flatten()
    if len(centers) not in (1, len(data)):
        raise ValueError(f"center is given for {len(centers)} images, but there are {len(data)}")
    if checkable(centers) and ((centers < 0) | (centers > data.shape[-1] - 1)).any():
        raise ValueError(
            f"center={center} is off the detector: it counts from the first of the "
            f"{data.shape[-1]} detectors, and not from the middle"
        )
    return centers
