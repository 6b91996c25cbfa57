"""The task that splits an image into a cartoon and a texture."""

import dataclasses
from functools import partial
from typing import Any

from torch import Tensor

from torchtv import models
from torchtv.calls.arrays import Layout, take_image
from torchtv.calls.job import Job
from torchtv.calls.options import Options, task_with
from torchtv.models.decomposing import G1, Decomposition, Meyer, resolve_decomposition
from torchtv.problem import Problem
from torchtv.solvers.splitting.chambolle_pock import ChambollePock, State
from torchtv.tasks.pipeline import prepared, run
from torchtv.weights.iterative.jung import Jung


@task_with("regularizer", "mu", "sigma", "ndim", "channel_axis")
def decompose(
    image: Any,
    model: Decomposition | Jung | str = "meyer",
    *,
    psf: Any = None,
    boundary: str = "unknown",
    **keywords: Any,
) -> Any:
    """Split an image into `(cartoon, texture)`, which sum to it and have its shape.

    `model` is "meyer", "osv", "l1" or "g1", short for `Meyer()`, `OSV()`, `L1()` and `G1()`.
    With a `psf` and `boundary` as for `deblur`, the two sum to the sharp image and the noise is
    left out. The model is then `Jung()`, whose texture is that of "osv".
    """
    options = Options(**keywords)
    data, layout = take_image(image, "image", options.ndim, options.channel_axis, allow_nan=True)
    if data.is_complex():
        raise TypeError("image must be real; decompose its two parts as channels")
    inner = dataclasses.replace(options, return_info=True)
    as_batch = Layout(options.ndim, 2, None, data.dtype, is_numpy=False)
    if psf is None:
        if isinstance(model, Jung) or options.sigma is not None:
            raise ValueError("Jung and sigma belong to psf=; give psf=[[1]] to remove noise alone")
        model = resolve_decomposition(model)
        if options.solver is None and isinstance(model, Meyer | G1):
            inner = dataclasses.replace(inner, solver=_FieldSteps())
        job = prepared(Job(data, partial(_problem, model), inner), layout, "image")
        cartoon, info = run(job, 1.0, as_batch)
        texture = job.data - cartoon
    else:
        job = Job(data, partial(models.deblurring, psf=psf, boundary=boundary), inner, psf=psf)
        job = prepared(job, layout, "image")
        both, info = run(job, _deblurring_rule(model), as_batch)
        cartoon, texture = both[:, : data.shape[1]], both[:, -data.shape[1] :]
    parts = layout.give(cartoon), layout.give(texture)
    info = dataclasses.replace(info, settings={})
    return (parts, info) if options.return_info else parts


class _FieldSteps(ChambollePock):
    """Steps for a problem whose last term is on a field, and whose others are on the cartoon.

    That term needs no share of the others' budget. Halving the dual steps then doubles the primal
    one again, which suits the slow drift of wide flat regions.
    """

    def init(self, problem: Problem) -> State:
        state, terms = super().init(problem), len(problem.penalties)
        tau, sigmas = state.tau * terms / (terms - 1), state.sigmas
        return dataclasses.replace(state, tau=2 * tau, sigmas=tuple(sigma / 2 for sigma in sigmas))


def _problem(model: Decomposition, data: Tensor, regularizer: Any, mu: Any, **_: Any) -> Problem:
    return model.problem(data, regularizer=regularizer, mu=mu)


def _deblurring_rule(model: Decomposition | Jung | str) -> Jung:
    if isinstance(model, Jung):
        return model
    if model not in ("meyer", "osv"):
        raise ValueError(
            f"model={model!r} takes no psf: leave the model out or give a `Jung`, or deblur first"
        )
    return Jung()
