"""From the user's array to a `(B, C, *size)` float tensor, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._tensors import all_finite, as_tensor, readable

_UNSIGNED = (torch.uint8, torch.uint16, torch.uint32, torch.uint64)
_COLOURS = (3, 4)


@dataclass(frozen=True)
class Layout:
    """How the user held an image, so that results and maps can follow.

    Attributes:
        leading: How many axes the image had besides its `ndim` spatial ones.
        channel_axis: Where its channels were, if not just before the spatial axes.
        dtype: The type of the result.
    """

    ndim: int
    leading: int
    channel_axis: int | None
    dtype: torch.dtype
    is_numpy: bool

    def give(self, batch: Tensor) -> Any:
        """A `(B, C, *size)` result, in the input's container, layout and float type."""
        dtype = self.dtype
        if batch.is_complex() != dtype.is_complex:
            wide = torch.promote_types(dtype, torch.float32)
            dtype = wide.to_complex() if batch.is_complex() else wide.to_real()
        result = batch.to(dtype)
        if self.leading < 2:
            result = result[0, 0] if self.leading == 0 and result.shape[1] == 1 else result[0]
        if self.channel_axis is not None:
            result = result.movedim(-self.ndim - 1, self.channel_axis)
        elif self.is_numpy and self.leading == 0 and result.ndim > self.ndim:
            result = result.movedim(0, -1)  # channels that the task made
        if not self.is_numpy:
            return result
        return np.ascontiguousarray(result.detach().resolve_conj().cpu().numpy())

    def take_map(self, value: Any, name: str) -> Any:
        """A mask, weight or confidence: one with the image's axes has them in the image's order."""
        if value is None or isinstance(value, int | float):
            return value
        tensor = as_tensor(value, name)
        if self.channel_axis is not None and tensor.ndim == self.leading + self.ndim:
            return tensor.movedim(self.channel_axis, -self.ndim - 1)
        return tensor


def take_image(
    value: Any,
    name: str,
    ndim: int = 2,
    channel_axis: int | None = None,
    *,
    allow_nan: bool = False,
) -> tuple[Tensor, Layout]:
    """The user's image as a contiguous float32 or float64 batch, and how to give results back."""
    tensor, dtype = take_values(value, name, allow_nan=allow_nan)
    leading, is_numpy = tensor.ndim - ndim, not isinstance(value, Tensor)
    if not 0 <= leading <= 2:
        hint = "; use ndim=1 for a signal" if leading < 0 else "; use ndim=3 for volumes"
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but ndim={ndim} needs {ndim} axes, with "
            f"channels and a batch before them if any{hint}"
        )
    if channel_axis is not None:
        if leading == 0 or not -tensor.ndim <= channel_axis < tensor.ndim:
            raise ValueError(
                f"channel_axis={channel_axis} is no channel axis of {tuple(tensor.shape)}"
            )
    elif leading and ndim > 1 and tensor.shape[-1] in _COLOURS:
        if is_numpy and ((leading == 1 and ndim == 2) or tensor.shape[-ndim - 1] > 4):
            channel_axis = -1
        elif not is_numpy and tensor.shape[-ndim - 1] > 4 and min(tensor.shape[-ndim:-1]) > 4:
            raise ValueError(
                f"{name} of shape {tuple(tensor.shape)} looks channels-last, but tensors are "
                f"(C, H, W): pass channel_axis=-1, or channel_axis={-ndim - 1} if it is as meant"
            )
    if channel_axis is not None:
        tensor = tensor.movedim(channel_axis, -ndim - 1)
    batch = tensor.reshape(*[1] * (2 - leading), *tensor.shape).contiguous()
    if 0 in batch.shape[1:]:
        raise ValueError(f"{name} of shape {tuple(tensor.shape)} has no pixels")
    return batch, Layout(ndim, leading, channel_axis, dtype, is_numpy)


def take_values(value: Any, name: str, *, allow_nan: bool = False) -> tuple[Tensor, torch.dtype]:
    """The values as finite floats to compute with, and the type that the result should have."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        tensor, dtype = take_values(value.filled(0), name, allow_nan=allow_nan)
        if not allow_nan:
            raise ValueError(f"{name} has masked values; `inpaint` fills them")
        return tensor.masked_fill(as_tensor(np.ma.getmaskarray(value), name), torch.nan), dtype
    tensor = as_tensor(value, name)
    if tensor.dtype in _UNSIGNED:
        return tensor.to(torch.float32) / float(torch.iinfo(tensor.dtype).max), torch.float32
    if not (tensor.is_floating_point() or tensor.is_complex()):
        return tensor.to(torch.float32), torch.float32
    dtype = tensor.dtype
    tensor = tensor.to(torch.promote_types(dtype, torch.float32)).resolve_conj()
    if readable(tensor) and not all_finite(tensor) and (not allow_nan or tensor.isinf().any()):
        hint = "" if allow_nan else "; `inpaint` fills NaN"
        raise ValueError(f"{name} contains {'' if allow_nan else 'NaN or '}infinity{hint}")
    return tensor, dtype
