"""From the user's array to a `(B, C, *size)` float tensor, and back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import all_finite, as_tensor, readable

_UNSIGNED = (torch.uint8, torch.uint16, torch.uint32, torch.uint64)
_COLOURS = (3, 4)


@dataclass(frozen=True)
class Layout:
    """How the user held an image, so that results and maps can follow.

    Attributes:
        leading: How many axes the image had besides its `ndim` spatial ones.
        channel_axis: Where its channels were, if not just before the spatial axes.
        dtype: The type of the result.
        mask: For a masked array, True where it was masked, with the axes of the models.
    """

    ndim: int
    leading: int
    channel_axis: int | None
    dtype: torch.dtype
    is_numpy: bool
    mask: Tensor | None = field(default=None, kw_only=True)

    def give(self, batch: Tensor) -> Any:
        """A `(B, C, *size)` result, in the input's container, layout and float type."""
        dtype = self.dtype
        if batch.is_complex() != dtype.is_complex:
            wide = torch.promote_types(dtype, torch.float32)
            dtype = wide.to_complex() if batch.is_complex() else wide.to_real()
        result = batch.to(dtype)
        if dtype.itemsize < batch.dtype.itemsize and readable(batch) and not all_finite(result):
            _refuse_overflow(batch, dtype)
        if self.mask is None:
            return self.give_map(result)
        return np.ma.masked_array(self.give_map(result), self.give_map(self._mask_like(result)))

    def give_map(self, batch: Tensor, name: str = "") -> Any:
        """The inverse of `take_map`: any `(B, C, *size)` tensor, held as the input was."""
        if self.leading < 2:
            batch = batch[0, 0] if self.leading == 0 and batch.shape[1] == 1 else batch[0]
        if self.channel_axis is not None:
            batch = batch.movedim(-self.ndim - 1, self.channel_axis)
        elif self.is_numpy and self.leading == 0 and batch.ndim > self.ndim:
            batch = batch.movedim(0, -1)  # channels that the task made
        if not self.is_numpy:
            return batch
        return np.ascontiguousarray(batch.detach().resolve_conj().cpu().numpy())

    def _mask_like(self, result: Tensor) -> Tensor:
        """The mask, over the channels that the task made and the pixels of a zoom."""
        assert self.mask is not None
        mask = self.mask
        for axis, length in enumerate(result.shape[2:], start=2):
            centres = torch.arange(1, 2 * length, 2)
            mask = mask.index_select(axis, centres * mask.shape[axis] // (2 * length))
        return mask.expand(result.shape).clone()

    def take_map(self, value: object, name: str) -> Any:
        """A mask, weight or confidence: one with the image's axes has them in the image's order."""
        if value is None or isinstance(value, int | float):
            return value
        tensor = as_tensor(value, name)
        if self.channel_axis is not None and tensor.ndim == self.leading + self.ndim:
            return tensor.movedim(self.channel_axis, -self.ndim - 1)
        return tensor

    def take_result(self, value: object, name: str) -> Any:
        """The inverse of `give`, for an image that is held as a result would be."""
        if value is None:
            return None
        image = take_values(np.ma.getdata(value) if np.ma.isMA(value) else value, name)[0]
        if self.is_numpy and self.leading == 0 and image.ndim > self.ndim:
            image = image.movedim(-1, 0)  # channels that the task makes
        return self.take_map(image, name)


def _refuse_overflow(batch: Tensor, dtype: torch.dtype) -> None:
    if all_finite(batch):
        raise ValueError(
            f"the result reaches {batch.detach().abs().max().item():.3g}, which the input's type "
            f"{str(dtype).removeprefix('torch.')} cannot hold; convert the input to a wider float"
        )


def take_image(
    value: object,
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
    if 0 in tensor.shape[leading > 1 :]:
        raise ValueError(f"{name} of shape {tuple(tensor.shape)} has no pixels")

    def arranged(array: Tensor) -> Tensor:
        if channel_axis is not None:
            array = array.movedim(channel_axis, -ndim - 1)
        return array.reshape(*[1] * (2 - leading), *array.shape).contiguous()

    mask = take_mask(value)
    mask = None if mask is None else arranged(mask)
    return arranged(tensor), Layout(ndim, leading, channel_axis, dtype, is_numpy, mask=mask)


def take_mask(value: object) -> Tensor | None:
    """True where a masked array is masked; None for any other container."""
    if not isinstance(value, np.ma.MaskedArray):
        return None
    return as_tensor(np.ma.getmaskarray(value), "mask")


def take_values(value: object, name: str, *, allow_nan: bool = False) -> tuple[Tensor, torch.dtype]:
    """The values as floats to compute with, and the type that the result should have.

    With `allow_nan`, masked values become NaN, and it is left to `mark_missing` to judge them.
    """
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
    if not allow_nan and readable(tensor) and not all_finite(tensor):
        raise ValueError(f"{name} contains NaN or infinity; `inpaint` fills NaN")
    return tensor, dtype
