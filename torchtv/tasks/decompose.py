"""The task that splits an image into a cartoon and a texture."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, Literal, Unpack, overload

from torch import Tensor

from torchtv import models
from torchtv._base.warnings import DataWarning, warn
from torchtv.calls.arrays import Layout, take_image
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.options import AllOptions, Options, SolveOptions, task_with
from torchtv.models.decomposing import Decomposition, resolve_decomposition
from torchtv.models.regularizers import Regularizer
from torchtv.problem import Problem
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import (
    Array,
    ArrayLike,
    ArrayT,
    Boundary,
    DecompositionName,
    Psf,
    RegularizerName,
)
from torchtv.typing.arrays import NotNumpy
from torchtv.weights.iterative.jung import Jung


class _Keywords(SolveOptions, total=False):
    psf: Psf | None
    boundary: Boundary
    regularizer: Regularizer | RegularizerName | None
    mu: ArrayLike | None
    sigma: ArrayLike | None
    ndim: int
    channel_axis: int | None


@overload
def decompose(
    image: ArrayT,
    model: Decomposition | Jung | DecompositionName | None = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> tuple[ArrayT, ArrayT]: ...
@overload
def decompose(
    image: ArrayT,
    model: Decomposition | Jung | DecompositionName | None = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[tuple[ArrayT, ArrayT], Info]: ...
@overload
def decompose(
    image: NotNumpy,
    model: Decomposition | Jung | DecompositionName | None = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Any: ...
@task_with("regularizer", "mu", "sigma", "ndim", "channel_axis")
def decompose(
    image: ArrayLike,
    model: Decomposition | Jung | DecompositionName | None = None,
    *,
    psf: Psf | None = None,
    boundary: Boundary = "unknown",
    **keywords: Unpack[AllOptions],
) -> tuple[Array, Array] | tuple[tuple[Array, Array], Info]:
    """Split an image into a cartoon u and a texture v = image − u.

    Meyer's model finds the least R(u) with v = div g, for a field g no longer than a radius at any
    pixel. R is the `regularizer`, by default total variation. The others measure v in other norms.

    Args:
        image: `(H, W)`, `(C, H, W)`, `(B, C, H, W)` or a channels-last NumPy array. Unsigned
            integers are scaled to [0, 1].
        model: "meyer", "osv", "l1" or "g1", short for `Meyer()`, `OSV()`, `L1()` and `G1()`, whose
            parameter says how much counts as texture. The default is "meyer".
        psf: A blur to undo. The parts then sum to the sharp image, with the noise left out. The
            model is then `Jung()`, whose texture is that of "osv".
        boundary: With a psf, what lay outside the image, as for `deblur`.
        **keywords: `regularizer`, `mu`, `sigma`, `ndim`, `channel_axis`, and those of
            `torchtv.TaskOptions` that steer the solver.

    Returns:
        `(cartoon, texture)`, each with the input's shape, container, layout and float type.
        With `return_info=True`, the pair of that and an `Info`.

    Examples:
        >>> import torch, torchtv
        >>> square = torch.zeros(16, 16)
        >>> square[4:12, 4:12] = 1
        >>> stripes = torch.tensor([0.1, -0.1]).tile(8)
        >>> cartoon, texture = torchtv.decompose(square + stripes)
        >>> texture[8, 6:10].diff().round(decimals=1)
        tensor([-0.2000,  0.2000, -0.2000])

    References:
        Y. Meyer, "Oscillating patterns in image processing and nonlinear evolution equations",
        2001.
        P. Weiss, G. Aubert and L. Blanc-Féraud, "Efficient schemes for total variation minimization
        under constraints in image processing", INRIA report 6260, 2007.
        M. Jung, E. Resmerita and L. A. Vese, "Dual norm based iterative methods for image
        restoration", UCLA CAM report 09-88, 2009.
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
        model = resolve_decomposition("meyer" if model is None else model)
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


def _problem(
    model: Decomposition, data: Tensor, regularizer: Regularizer, mu: ArrayLike, **_: object
) -> Problem:
    return model.problem(data, regularizer=regularizer, mu=mu)


def _deblurring_rule(model: Decomposition | Jung | str | None) -> Jung:
    if isinstance(model, Jung):
        return model
    if model == "meyer":  # it once was the default, which programs may have written out
        warn(
            'model="meyer" is ignored with a psf, whose texture is that of "osv"; leave it out',
            DataWarning,
        )
    elif model not in (None, "osv"):
        raise ValueError(
            f"model={model!r} takes no psf: leave the model out or give a `Jung`, or deblur first"
        )
    return Jung()
