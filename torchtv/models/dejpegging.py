"""The model that decodes JPEG: the most regular image that gives the same file."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv.functionals.intervals import Intervals
from torchtv.models.regularizers import (
    TV,
    Huber,
    LumaChroma,
    Regularizer,
    checked_parameter,
    resolve_regularizer,
)
from torchtv.operators import Crop, Gradient
from torchtv.operators.padding import pad
from torchtv.operators.transforms.dct import JPEG_BLOCK, BlockDCT, JpegTransform
from torchtv.problem import Problem, Term
from torchtv.typing import ArrayLike

LEVELS = 255
_LEVEL_SHIFT = 128

# From `scripts/calibrate_constants.py`.
WEIGHT = 0.11
CHROMA_GAIN = 2.6
_CHROMA_VARIANCE = 4.0
_HIGH_FREQUENCY_GAIN = 2.0
_DELTA = 7 / LEVELS


class Channel(NamedTuple):
    """One channel of a JPEG file.

    Attributes:
        integers: The stored coefficients `(B, block rows, block columns, 8, 8)`, as floats.
        table: The `(8, 8)` quantisation steps, in levels.
        subsampling: The rows and columns of pixels that a sample stands for.
    """

    integers: Tensor
    table: Tensor
    subsampling: tuple[int, int]
    is_chroma: bool


def dejpegging(
    channels: Sequence[Channel],
    size: tuple[int, int],
    weight: ArrayLike = WEIGHT,
    *,
    hard: bool = False,
    regularizer: Regularizer | str | None = None,
) -> Problem:
    """Σ (c − c₀)² / 2q + weight · R(u), with each DCT coefficient c of u within Q/2 of c₀.

    c₀ is the stored value and Q its step. q is Q, less in busy blocks, where TV says little about
    the rounding. `hard` leaves the first sum out. u is in the file's colour space, on [0, 1], with
    chroma centred on 0 and multiplied by `CHROMA_GAIN`. R is by default Huber's, or TV if `hard`.
    """
    regularizer = resolve_regularizer(regularizer or (TV() if hard else Huber(_DELTA)), None, 1)
    if isinstance(regularizer, LumaChroma):
        raise ValueError('regularizer="lumachroma" needs RGB; dejpeg weighs chroma by itself')
    targets, steps, precisions = zip(*map(_intervals, channels), strict=True)
    transform = JpegTransform([t.shape[-2:] for t in targets], [c.subsampling for c in channels])
    planes = [_decoded(t, c, transform.canvas) for t, c in zip(targets, channels, strict=True)]
    fit = Intervals(_joined(targets), _joined(steps) / 2, None if hard else _joined(precisions))
    crop = Crop([(0, whole - own) for whole, own in zip(transform.canvas, size, strict=True)])
    problem = Problem(torch.cat(planes, 1), Term(fit, transform), output=crop)
    return regularizer.add_to(problem, checked_parameter(problem, weight, "weight"), Gradient())


def _intervals(channel: Channel) -> tuple[Tensor, Tensor, Tensor]:
    """Each coefficient's c₀, Q and 1/q, `(B, rows, columns)`, on the scale of `JpegTransform`."""
    rows, columns = channel.subsampling
    unit = (CHROMA_GAIN if channel.is_chroma else 1) * (rows * columns) ** 0.5 / LEVELS
    step = unit * channel.table.clamp_min(1).expand_as(channel.integers)
    target = unit * channel.table * channel.integers
    precision = (1 + _local_activity(channel.integers)) / step
    if channel.is_chroma:
        precision = precision / _CHROMA_VARIANCE
    else:
        target[..., 0, 0] += unit * JPEG_BLOCK * _LEVEL_SHIFT
    return _tiled(target), _tiled(step), _tiled(precision)


def _local_activity(integers: Tensor) -> Tensor:
    """A frequency's typical size in the 3 × 3 nearest blocks, plus its share of fine detail."""
    logs = integers.abs().log1p().flatten(-2).movedim(-1, 1)
    nearby = torch.nn.functional.avg_pool2d(logs, 3, 1, 1, count_include_pad=False).expm1()
    nearby[:, 0] = 0  # a block's mean says nothing of its texture
    finest = integers[..., JPEG_BLOCK // 2 :, JPEG_BLOCK // 2 :]
    detail = finest.sign().abs().mean((-2, -1), keepdim=True)
    return nearby.movedim(1, -1).reshape(integers.shape) + _HIGH_FREQUENCY_GAIN * detail


def _decoded(target: Tensor, channel: Channel, canvas: Sequence[int]) -> Tensor:
    """What a plain decoder makes of one channel, continued over the canvas."""
    rows, columns = channel.subsampling
    plane = BlockDCT().adjoint(target[:, None]) / (rows * columns) ** 0.5
    plane = torch.nn.functional.interpolate(plane, scale_factor=(rows, columns), mode="bilinear")
    margins = [(0, whole - own) for whole, own in zip(canvas, plane.shape[-2:], strict=True)]
    return pad(plane, margins, "replicate")


def _tiled(blocks: Tensor) -> Tensor:
    return blocks.transpose(2, 3).flatten(3, 4).flatten(1, 2)


def _joined(planes: Sequence[Tensor]) -> Tensor:
    return torch.cat([plane.flatten(1) for plane in planes], 1)
