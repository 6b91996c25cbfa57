"""The task that splits an image into a cartoon and a texture."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any, Literal, Unpack, overload

import torch
from torch import Tensor

from torchtv import models
from torchtv._base.warnings import DataWarning, warn
from torchtv.calls.arrays import Layout, take_image
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.options import AllOptions, Options, SolveOptions, task_with
from torchtv.files import policy
from torchtv.learned.rule import warn_of_fallback
from torchtv.models.decomposing import Decomposition, resolve_decomposition, scaled
from torchtv.models.regularizers import Regularizer
from torchtv.operators.base import check_broadcast
from torchtv.problem import Problem
from torchtv.psf.named import fixed_kernel
from torchtv.tasks.pipeline import prepared, run
from torchtv.typing import (
    Array,
    ArrayLike,
    Boundary,
    DecompositionName,
    PathLike,
    Psf,
    RegularizerName,
)
from torchtv.typing.arrays import ImageT, NotNumpy
from torchtv.weights.iterative.jung import Jung


class _Keywords(SolveOptions, total=False):
    psf: Psf | PathLike | None
    boundary: Boundary
    regularizer: Regularizer | RegularizerName | None
    mu: ArrayLike | None
    sigma: ArrayLike | None
    ndim: int
    channel_axis: int | None


@overload
def decompose(
    image: ImageT,
    model: Decomposition | Jung | DecompositionName | None = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> tuple[ImageT, ImageT]: ...
@overload
def decompose(
    image: ImageT,
    model: Decomposition | Jung | DecompositionName | None = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[tuple[ImageT, ImageT], Info]: ...
@overload
def decompose(
    image: NotNumpy,
    model: Decomposition | Jung | DecompositionName | None = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Any: ...
@task_with("regularizer", "mu", "sigma", "ndim", "channel_axis")
@policy.on_images(policy.decomposing)
def decompose(
    image: ArrayLike,
    model: Decomposition | Jung | DecompositionName | None = None,
    *,
    psf: Psf | PathLike | None = None,
    boundary: Boundary = "unknown",
    **keywords: Unpack[AllOptions],
) -> tuple[Array, Array] | tuple[tuple[Array, Array], Info]:
    """Split an image into a cartoon u and a texture v = image − u.

    Meyer's model finds the least R(u) with v = div g, for a field g no longer than a radius at any
    pixel. R is the `regularizer`, by default total variation. The others measure v in other norms.

    Args:
        image: `(H, W)`, `(C, H, W)`, `(B, C, H, W)`, a channels-last NumPy array or an
            `io.Image`. Unsigned integers are scaled to [0, 1].
        model: "meyer", "osv", "l1" or "g1", short for `Meyer()`, `OSV()`, `L1()` and `G1()`, whose
            parameter says how much counts as texture. The default is "meyer". With "stripes", short
            for `Stripes()`, the texture is one offset for each column, or for each row.
        psf: A blur to undo. The parts then sum to the sharp image, with the noise left out. The
            model is then `Jung()`, whose texture is that of "osv".
        boundary: With a psf, what lay outside the image, as for `deblur`.
        **keywords: `regularizer`, `mu`, `sigma`, `ndim`, `channel_axis`, and those of
            `torchtv.TaskOptions` that steer the solver. `strength` scales a named model's
            parameter, and `init` is a first cartoon.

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
    options, psf = Options(**keywords), fixed_kernel(psf)
    data, layout = take_image(image, "image", options.ndim, options.channel_axis, allow_nan=True)
    if data.is_complex():
        raise TypeError("image must be real; decompose its two parts as channels")
    if options.prior is not None:
        warn_of_fallback("keeps texture, and makes no cartoon")
    inner = dataclasses.replace(options, return_info=True, prior=None)
    as_batch = Layout(options.ndim, 2, None, data.dtype, is_numpy=False)
    if psf is None:
        if isinstance(model, Jung) or options.sigma is not None:
            raise ValueError("Jung and sigma belong to psf=; give psf=[[1]] to remove noise alone")
        if isinstance(model, Decomposition) and options.strength != 1:
            raise ValueError("strength scales a model's default parameter, so give it by name")
        model = resolve_decomposition("meyer" if model is None else model)
        job = prepared(
            Job(data, partial(_problem, model, options.strength), inner), layout, "image"
        )
        cartoon, info = run(job.with_options(strength=1.0), 1.0, as_batch)
        texture = job.data - cartoon
    else:
        job = Job(data, partial(models.deblurring, psf=psf, boundary=boundary), inner, psf=psf)
        job = prepared(job, layout, "image")
        if isinstance(init := job.options.init, Tensor):  # the cartoon's; the texture starts at 0
            check_broadcast("init of shape", init.shape, data.shape)
            job = job.with_options(
                init=torch.cat([init.expand_as(data), 0 * init.expand_as(data)], 1)
            )
        both, info = run(job, _deblurring_rule(model), as_batch)
        cartoon, texture = both[:, : data.shape[1]], both[:, -data.shape[1] :]
    parts = layout.give(cartoon), layout.give(texture)
    info = dataclasses.replace(info, settings={})
    return (parts, info) if options.return_info else parts


def _problem(
    model: Decomposition,
    strength: float,
    data: Tensor,
    regularizer: Regularizer,
    mu: ArrayLike,
    **_: object,
) -> Problem:
    model = model if strength == 1 else scaled(model, strength, data)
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
