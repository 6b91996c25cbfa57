"""The task that inverts any linear operator."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtv import models
from torchtv.calls.arrays import Layout, take_values
from torchtv.calls.job import Job
from torchtv.calls.missing import fill_with_zero
from torchtv.calls.options import Options, task
from torchtv.operators import Operator
from torchtv.operators.foreign import as_operator
from torchtv.operators.linear import check_adjoint, on_batches
from torchtv.tasks.pipeline import prepared, run


@task
def restore(data: Any, operator: Operator, weight: Any = "auto", **keywords: Any) -> Any:
    """Invert any linear operator: minimise D(operator(u), data) + weight · R(u).

    The result has the shape of `operator.H(data)`. The adjoint is checked first. A deepinv
    `LinearPhysics` is taken as an operator.
    """
    options = Options(**keywords)
    operator = as_operator(operator)
    values, dtype = take_values(data, "data")
    if options.channel_axis is not None:
        values = values.movedim(options.channel_axis, -options.ndim - 1)
    with torch.no_grad():
        image = operator.adjoint(values)
        check_adjoint(operator, image)
    leading = image.ndim - options.ndim
    if not 0 <= leading <= 2:
        raise ValueError(
            f"operator.H(data) has shape {tuple(image.shape)}, which is no image with "
            f"ndim={options.ndim}"
        )
    layout = Layout(
        options.ndim, leading, options.channel_axis, dtype, not isinstance(data, Tensor)
    )
    if leading < 2:
        operator, values = on_batches(operator, 2 - leading), values[(None,) * (2 - leading)]
    model = partial(models.restoring, operator=operator)
    job = Job(values, model, options, is_image=False, fill=fill_with_zero)
    return run(prepared(job, layout, "data"), weight, layout)
