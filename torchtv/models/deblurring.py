"""The deblurring model."""

import math
from contextlib import nullcontext
from typing import Unpack, get_args

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, checkable, one_of, real_dtype, trusting
from torchtv.models.assemble import ModelKeywords, assemble
from torchtv.operators import Blur, Crop, Operator, VaryingBlur
from torchtv.operators.padding import pad
from torchtv.problem import Problem
from torchtv.typing import ArrayLike, Boundary, Psf

BOUNDARIES = get_args(Boundary)
_MOST_REACH, _SMALL = 64, 2**16


def deblurring(
    image: Tensor,
    psf: Psf,
    weight: ArrayLike,
    *,
    boundary: str = "unknown",
    **keywords: Unpack[ModelKeywords],
) -> Problem:
    """D(psf ∗ u, image) + weight · R(u), with the psf normalised to sum to one.

    With an unknown boundary, u includes every pixel that the psf reaches, and the result is a crop.
    """
    operator, start, output = blurred_scene(image, psf, boundary)
    return assemble(image, operator, start, weight, output, **keywords)


def blurred_scene(
    guess: Tensor, psf: Psf, boundary: str
) -> tuple[Operator, Tensor, Operator | None]:
    """The blur, the unknown's start and the map to the result, from a blurred guess."""
    ndim, unknown = guess.ndim - 2, one_of(boundary, BOUNDARIES, "boundary") == "unknown"
    boundary = "valid" if unknown else boundary
    blur: Blur | VaryingBlur
    if not isinstance(psf, VaryingBlur):
        kernel = normalised_psf(psf, guess)
        with nullcontext() if torch.compiler.is_compiling() else trusting():
            blur = Blur(kernel, boundary, ndim=ndim)
    elif ndim == 2:
        blur = VaryingBlur(normalised_psf(psf.psfs, guess), boundary)
    else:
        raise ValueError(f"psf: a VaryingBlur needs ndim=2, not {ndim}")
    blur.check(guess)
    _check_reach(blur, guess)
    if not unknown:
        return blur, guess, None
    return blur, pad(guess, blur.margins, "replicate"), Crop(blur.margins)


def _check_reach(blur: Blur | VaryingBlur, image: Tensor) -> None:
    size = image.shape[2:]
    reached = math.prod(side + sum(margin) for side, margin in zip(size, blur.margins, strict=True))
    if not blur.periodic and reached > max(_MOST_REACH * size.numel(), _SMALL):
        raise ValueError(
            f"psf reaches {reached} pixels, over {_MOST_REACH} times the image's {tuple(size)}, "
            "so almost none of them could be restored; check its size, or crop it"
        )


def normalised_psf(psf: Psf, like: Tensor) -> Tensor:
    """Each kernel of `psf` divided by its sum, in the precision and on the device of `like`."""
    psf, ndim = as_finite(psf, "psf"), like.ndim - 2
    if psf.is_complex():
        raise TypeError("psf must be real; for a complex filter use `restore`")
    if psf.ndim < ndim or psf.numel() == 0:
        raise ValueError(
            f"psf needs {ndim} non-empty axes, as ndim says, but has shape {tuple(psf.shape)}"
        )
    psf, axes = psf.to(real_dtype(like)), tuple(range(-ndim, 0))
    total = psf.sum(axes, keepdim=True)
    if checkable(psf) and (total.abs() <= 1e-3 * psf.abs().sum(axes, keepdim=True)).any():
        raise ValueError("psf sums to nearly 0, so it cannot be normalised; see `restore`")
    return (psf / total).to(like.device)
