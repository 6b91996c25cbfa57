"""The task that decodes JPEG."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._tensors import as_tensor, one_of
from torchtv.calls.arrays import Layout
from torchtv.calls.job import Job
from torchtv.calls.options import Options, task_with
from torchtv.io.codecs.jpeg_coefficients import JpegCoefficients, read_coefficients
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.pixels.colour import cmyk_to_rgb
from torchtv.io.pixels.levels import to_float, to_stored
from torchtv.io.pixels.orientation import upright
from torchtv.models.dejpegging import CHROMA_GAIN, WEIGHT, Channel, dequantising
from torchtv.tasks.pipeline import run

_YCBCR_TO_RGB = ((1.0, 0.0, 1.402), (1.0, -0.344136, -0.714136), (1.0, 1.772, 0.0))


@task_with("regularizer")
def dejpeg(
    path_or_bytes: str | os.PathLike[str] | bytes,
    weight: Any = "auto",
    *,
    model: str = "soft",
    limits: Limits = DEFAULT_LIMITS,
    **keywords: Any,
) -> Any:
    """Decode a JPEG file with less blocking and ringing than a plain decoder leaves.

    The result is an upright float32 `(C, H, W)` tensor in [0, 1], grey or RGB. Both models choose
    among the images that give the file's coefficients. "soft" is drawn to the middle of each
    quantisation interval, and smooths more as `weight` grows from its default of 0.11. "hard"
    takes the least TV, so its weight has no effect; it flattens texture.

    Raises:
        ValueError: The file is not JPEG, is damaged or cut off, or is past `limits`.
    """
    options, hard = Options(**keywords), one_of(model, ("soft", "hard"), "model") == "hard"
    if isinstance(weight, str):
        one_of(weight, ("auto",), "weight (if not a number)")
        weight = WEIGHT
    elif as_tensor(weight, "weight").numel() != 1:
        raise ValueError("weight must be one number: dejpeg takes no map")
    jpeg = read_coefficients(path_or_bytes, limits=limits)
    has_chroma = jpeg.colour_space in ("ycbcr", "ycck")

    def problem(first: Tensor, weight: Any, regularizer: Any, **_: Any) -> Any:
        channels = [
            Channel(
                torch.from_numpy(part.coefficients).to(first.dtype)[None],
                torch.from_numpy(part.table).to(first.dtype),
                part.subsampling,
                has_chroma and index in (1, 2),
            )
            for index, part in enumerate(jpeg.components)
        ]
        size = jpeg.height, jpeg.width
        return dequantising(channels, size, weight, hard=hard, regularizer=regularizer)

    first = torch.from_numpy(jpeg.components[0].coefficients).float()[None]
    job = Job(first, problem, options, is_image=False)
    answer = run(job, weight, Layout(2, 1, None, torch.float32, is_numpy=False))
    planes, info = answer if options.return_info else (answer, None)
    image = upright(_colours(planes, jpeg), jpeg.orientation).contiguous()
    return (image, info) if options.return_info else image


def _colours(planes: Tensor, jpeg: JpegCoefficients) -> Tensor:
    """Grey or RGB from the model's channels, clipped as the encoder's input was."""
    if jpeg.colour_space in ("ycbcr", "ycck"):
        matrix = planes.new_tensor(_YCBCR_TO_RGB) / planes.new_tensor([1, CHROMA_GAIN, CHROMA_GAIN])
        rgb = torch.tensordot(matrix, planes[:3], 1)
        planes = rgb if len(planes) == 3 else torch.cat([1 - rgb, planes[3:]])
    planes = planes.clamp(0, 1)
    if len(planes) != 4:
        return planes
    inks = to_stored(1 - planes.detach().numpy(), np.dtype(np.uint16))  # stored inverted
    return torch.from_numpy(to_float(cmyk_to_rgb(inks, jpeg.icc_profile)))
