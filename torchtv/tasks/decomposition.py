"""The task that splits an image into a cartoon and a texture."""

import dataclasses
from typing import Any

from torch import Tensor

from torchtv.models.decomposing import Decomposition, resolve_decomposition
from torchtv.problem import Problem
from torchtv.tasks.arrays import Layout, take_image
from torchtv.tasks.job import Job
from torchtv.tasks.options import Options, task_with
from torchtv.tasks.pipeline import run


@task_with("regularizer", "mu", "sigma", "ndim", "channel_axis")
def decompose(image: Any, model: Decomposition | str = "meyer", **keywords: Any) -> Any:
    """Split an image into `(cartoon, texture)`, which sum to it and have its shape.

    `model` is "meyer", "osv", "l1" or "g1", short for `Meyer()`, `OSV()`, `L1()` and `G1()`.
    """
    options = Options(**keywords)
    data, layout = take_image(image, "image", options.ndim, options.channel_axis)
    if data.is_complex():
        raise TypeError("image must be real; decompose its two parts as channels")
    chosen = resolve_decomposition(model)

    def problem(data: Tensor, regularizer: Any, mu: Any, **_: Any) -> Problem:
        return chosen.problem(data, regularizer=regularizer, mu=mu)

    inner = dataclasses.replace(options, mu=layout.take_map(options.mu, "mu"), return_info=True)
    as_batch = Layout(options.ndim, 2, None, data.dtype, is_numpy=False)
    cartoon, info = run(Job("decompose", data, problem, inner), 1.0, as_batch)
    parts = layout.give(cartoon), layout.give(data - cartoon)
    return (parts, info) if options.return_info else parts
