"""The task that decodes JPEG."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import as_tensor, one_of
from torchtv.calls.arrays import Layout, take_values
from torchtv.calls.info import Info
from torchtv.calls.job import Job
from torchtv.calls.options import AllOptions, Options, SolveOptions, task_with
from torchtv.files import policy
from torchtv.io.codecs.jpeg_coefficients import JpegCoefficients, read_coefficients
from torchtv.io.image import Image
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.pixels.colour import cmyk_to_rgb
from torchtv.io.pixels.levels import to_float, to_stored
from torchtv.io.pixels.orientation import TRANSPOSED, upright
from torchtv.models.dejpegging import CHROMA_GAIN, WEIGHT, Channel, dejpegging
from torchtv.models.regularizers import Regularizer
from torchtv.problem import Problem
from torchtv.tasks.pipeline import run
from torchtv.typing import (
    ArrayLike,
    JpegModel,
    PathLike,
    RegularizerName,
)

_YCBCR_TO_RGB = ((1.0, 0.0, 1.402), (1.0, -0.344136, -0.714136), (1.0, 1.772, 0.0))


class _Keywords(SolveOptions, total=False):
    model: JpegModel
    limits: Limits
    device: torch.device | str | None
    regularizer: Regularizer | RegularizerName | None


@overload
def dejpeg(
    path_or_bytes: PathLike | bytes,
    weight: ArrayLike | Literal["auto"] = ...,
    *,
    return_info: Literal[False] = ...,
    **keywords: Unpack[_Keywords],
) -> Tensor: ...
@overload
def dejpeg(
    path_or_bytes: PathLike | bytes,
    weight: ArrayLike | Literal["auto"] = ...,
    *,
    return_info: Literal[True],
    **keywords: Unpack[_Keywords],
) -> tuple[Tensor, Info]: ...
@overload
def dejpeg(
    path_or_bytes: PathLike | bytes | Image,
    weight: ArrayLike | Literal["auto"] = ...,
    *,
    return_info: bool = ...,
    **keywords: Unpack[_Keywords],
) -> Any: ...
@task_with("regularizer")
@policy.on_images(policy.dejpegging)
def dejpeg(
    path_or_bytes: PathLike | bytes,
    weight: ArrayLike | Literal["auto"] = "auto",
    *,
    model: JpegModel = "soft",
    limits: Limits = DEFAULT_LIMITS,
    device: torch.device | str | None = None,
    **keywords: Unpack[AllOptions],
) -> Tensor | tuple[Tensor, Info]:
    """Decode a JPEG file with less blocking and ringing than a plain decoder leaves.

    Among the images whose block DCT rounds to the file's coefficients, it finds the u that
    minimises D(u) + weight · R(u). D draws each coefficient to the middle of its quantisation
    interval, and R is the `regularizer`.

    Args:
        path_or_bytes: The file, its content, or the `io.Image` that was read from it.
        weight: One number; larger smooths more. "auto" is 0.11.
        model: "soft" is as above. "hard" has no D, so its weight has no effect; it flattens
            texture.
        limits: The largest file to accept.
        device: Where to solve, and to leave the result; by default the CPU.
        **keywords: `regularizer`, and those of `torchtv.TaskOptions` that steer the solver.

    Returns:
        An upright float32 `(C, H, W)` tensor in [0, 1], grey or RGB; or an `io.Image`.
        With `return_info=True`, the pair of that and an `Info`.

    Raises:
        ValueError: The file is not JPEG, is damaged or cut off, or is past `limits`.

    Examples:
        >>> import io, PIL.Image, torchtv
        >>> PIL.Image.new("L", (24, 16), 128).save(file := io.BytesIO(), "JPEG", quality=20)
        >>> image = torchtv.dejpeg(file.getvalue())
        >>> image.shape, round(image.mean().item(), 2)
        (torch.Size([1, 16, 24]), 0.5)

    References:
        F. Alter, S. Durand and J. Froment, "Adapted total variation for artifact free decompression
        of JPEG images", J. Math. Imaging Vis. 23, 2005.
    """
    options, hard = Options(**keywords), one_of(model, ("soft", "hard"), "model") == "hard"
    if isinstance(weight, str):
        one_of(weight, ("auto",), "weight (if not a number)")
        weight, options = WEIGHT * options.strength, replace(options, strength=1.0)
    elif as_tensor(weight, "weight").numel() != 1:
        raise ValueError("weight must be one number: dejpeg takes no map")
    jpeg = read_coefficients(path_or_bytes, limits=limits)
    has_chroma = jpeg.colour_space in ("ycbcr", "ycck")

    def problem(first: Tensor, weight: float, regularizer: Regularizer, **_: object) -> Problem:
        channels = [
            Channel(
                torch.from_numpy(part.coefficients).to(first)[None],
                torch.from_numpy(part.table).to(first),
                part.subsampling,
                has_chroma and index in (1, 2),
            )
            for index, part in enumerate(jpeg.components)
        ]
        size = jpeg.height, jpeg.width
        return dejpegging(channels, size, weight, hard=hard, regularizer=regularizer)

    first = torch.from_numpy(jpeg.components[0].coefficients).float()[None].to(device)
    if options.init is not None:
        options = replace(options, init=_planes(take_values(options.init, "init")[0], jpeg))
    to_rgb = _to_rgb(first) if jpeg.colour_space == "ycbcr" else None
    job = Job(first, problem, options, is_image=False, to_rgb=to_rgb)
    answer = run(job, weight, Layout(2, 1, None, torch.float32, is_numpy=False))
    planes, info = answer if options.return_info else (answer, None)
    image = upright(_colours(planes, jpeg), jpeg.orientation).contiguous()
    return image if info is None else (image, info)


def _planes(image: Tensor, jpeg: JpegCoefficients) -> Tensor:
    """The model's channels for an upright grey or RGB image."""
    count, size = len(jpeg.components), (jpeg.height, jpeg.width)
    size = size[::-1] if jpeg.orientation in TRANSPOSED else size
    if count == 4 or image.shape not in ((count, *size), size):
        raise ValueError(f"init must be grey or RGB as the file is, and of shape {(count, *size)}")
    planes = upright(
        image.expand(count, *size), {6: 8, 8: 6}.get(jpeg.orientation, jpeg.orientation)
    )
    if jpeg.colour_space != "ycbcr":
        return planes
    return torch.tensordot(_to_rgb(planes.cpu()).inverse().to(planes.device), planes, 1)


def _to_rgb(like: Tensor) -> Tensor:
    return like.new_tensor(_YCBCR_TO_RGB) / like.new_tensor([1, CHROMA_GAIN, CHROMA_GAIN])


def _colours(planes: Tensor, jpeg: JpegCoefficients) -> Tensor:
    """Grey or RGB from the model's channels, clipped as the encoder's input was."""
    if jpeg.colour_space in ("ycbcr", "ycck"):
        rgb = torch.tensordot(_to_rgb(planes), planes[:3], 1)
        planes = rgb if len(planes) == 3 else torch.cat([1 - rgb, planes[3:]])
    planes = planes.clamp(0, 1)
    if len(planes) != 4:
        return planes
    inks = to_stored(1 - planes.numpy(force=True), np.dtype(np.uint16))  # stored inverted
    return torch.from_numpy(to_float(cmyk_to_rgb(inks, jpeg.icc_profile))).to(planes.device)
