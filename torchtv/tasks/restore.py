"""The task that inverts any linear operator."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, Literal, Unpack, overload

import numpy as np
import torch
from torch import Tensor

from torchtv import models
from torchtv.calls.arrays import Layout, take_values
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.missing import fill_with_zero
from torchtv.calls.options import AllOptions, Options, TaskOptions, task
from torchtv.files import policy
from torchtv.noise import estimate_sigma
from torchtv.operators import Operator
from torchtv.operators.foreign import Physics, as_operator, unstacked
from torchtv.operators.linear import check_adjoint, on_batches
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import Array, ArrayLike
from torchtv.typing.arrays import ImageT, NotNumpy
from torchtv.weights.auto.measured import CrossValidated, measured_sigma
from torchtv.weights.base import Weight


@overload
def restore(
    data: ImageT,
    operator: Operator | Physics,
    weight: Weight = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[TaskOptions],
) -> ImageT: ...
@overload
def restore(
    data: ImageT,
    operator: Operator | Physics,
    weight: Weight = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[TaskOptions],
) -> tuple[ImageT, Info]: ...
@overload
def restore(
    data: NotNumpy,
    operator: Operator | Physics,
    weight: Weight = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[TaskOptions],
) -> Any: ...
@task
@policy.on_images(policy.restoring)
def restore(
    data: ArrayLike,
    operator: Operator | Physics,
    weight: Weight = "auto",
    **keywords: Unpack[AllOptions],
) -> Array | tuple[Array, Info]:
    """Invert any linear map: find the u that minimises D(operator(u), data) + weight · R(u).

    D is the data term of `noise`, by default half the squared distance. R is the `regularizer`, by
    default total variation: the sum over pixels of the gradient's length.

    Args:
        data: The measurements, real or complex, of any shape.
        operator: An `Operator`, such as `operators.Linear` makes of your function, or a deepinv
            `LinearPhysics`. Its adjoint is checked first.
        weight: Larger smooths more: a number, one for each image, a map, or a rule. "auto" takes
            the one of least expected error.
        **keywords: Those that all tasks share, such as `sigma`, `regularizer` and `tol`: see
            `torchtv.TaskOptions`.

    Returns:
        An image of the shape of `operator.H(data)`, in the data's container and float type.
        With `return_info=True`, the pair of that and an `Info`.

    Examples:
        >>> import torch, torchtv
        >>> square = torch.zeros(16, 16)
        >>> square[4:12, 4:12] = 1
        >>> double = torchtv.operators.Linear(lambda u: 2 * u, lambda y: 2 * y)
        >>> round(torchtv.restore(double(square), double, 0.01)[8, 8].item(), 1)
        1.0

    References:
        A. Chambolle and T. Pock, "A first-order primal-dual algorithm for convex problems with
        applications to imaging", J. Math. Imaging Vis. 40, 2011.
    """
    options = Options(**keywords)
    measured, operator = unstacked(data, operator)
    operator = as_operator(operator)
    values, dtype = take_values(measured, "data", allow_nan=True)
    masked = isinstance(data, np.ma.MaskedArray)  # its masked values are NaN by now
    if options.channel_axis is not None:
        values = values.movedim(options.channel_axis, -options.ndim - 1)
    with torch.no_grad():
        image = operator.adjoint(torch.where(values.isfinite(), values, 0))
        check_adjoint(operator, image)
    leading = image.ndim - options.ndim
    if not 0 <= leading <= 2:
        raise ValueError(
            f"operator.H(data) has shape {tuple(image.shape)}, which is no image with "
            f"ndim={options.ndim}"
        )
    layout = Layout(
        options.ndim, leading, options.channel_axis, dtype, not isinstance(measured, Tensor)
    )
    if leading < 2:
        operator, values = on_batches(operator, 2 - leading), values[(None,) * (2 - leading)]
    model = partial(models.restoring, operator=operator)
    job = Job(values, model, options, is_image=False, fill=fill_with_zero)
    job = prepared(job, layout, "data", expects_nan=masked)
    gram = operator.gram(image) if values.shape[2:] == image.shape[leading:] else None
    if gram is not None and gram.ndim:
        # Under a mask the data is still a picture, whose flat parts show the noise best.
        seen = (gram > 0).expand(values.shape) if job.known is None else (gram > 0) & job.known
        estimate = partial(estimate_sigma, job.data, options.ndim, seen)
        return run(dataclasses.replace(job, estimate_sigma=estimate), weight, layout)
    job = dataclasses.replace(job, estimate_sigma=partial(measured_sigma, job))
    is_unknown = options.sigma is None and options.noise == "gaussian"
    return run(job, weight, layout, CrossValidated() if is_unknown else None)
