"""The range of an image's values, less a few extreme samples such as hot pixels and stars."""

import math

import torch
from torch import Tensor

from torchtv._base.tensors import extremes

_SAMPLES = 1024
_TAIL = 0.02  # the share of the samples at each end that may be extreme
_REACH = 1.0  # how far past the others they must lie, in the others' own range
_NOISELESS = 1e-6  # below this share of the whole range, the others are an empty background
_GOLDEN = 0.6180339887498949  # a stride that aliases with no width and no mosaic


def robust_range(values: Tensor, leading: int = 1, *, tight: bool = False) -> tuple[Tensor, Tensor]:
    """The least and the greatest ordinary value, for each index of the `leading` axes.

    It is never wider than the whole range, and is just that for most pictures. The two parts of a
    complex value count as two values. An end that has extreme samples lies one range past the
    others, or with `tight` at the others.
    """
    rows = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    rows = rows.flatten(leading).flatten(0, leading - 1)
    low, high = extremes(rows)
    count = rows.shape[1]
    if count > _SAMPLES:
        stride = round(_GOLDEN * count) | 1
        while math.gcd(stride, count) > 1:  # or it could stay in one column
            stride += 2
        places = torch.arange(_SAMPLES, device=rows.device) * stride
        rows = rows.index_select(1, places % count)
    rank = int(_TAIL * rows.shape[1]) + 1
    first, last = (rows.topk(rank, largest=top).values[:, -1] for top in (False, True))
    spread = last - first
    reach = torch.where(spread > _NOISELESS * (high - low), _REACH * spread, 2 * (high - low))
    ends = (
        torch.where(first - reach > low, first if tight else first - reach, low),
        torch.where(last + reach < high, last if tight else last + reach, high),
    )
    return ends[0].reshape(values.shape[:leading]), ends[1].reshape(values.shape[:leading])


def clipped(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The values within a range that `robust_range` gave."""
    if values.is_complex():
        return torch.complex(clipped(values.real, low, high), clipped(values.imag, low, high))
    shape = (*low.shape, *[1] * (values.ndim - low.ndim))
    return values.clamp(low.reshape(shape).to(values), high.reshape(shape).to(values))
