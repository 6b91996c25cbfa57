"""An image as it is read from a file, or handed over to be written or drawn."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchtv.io.metadata import Metadata


@dataclass(frozen=True, eq=False)
class Image:
    """Pixels to restore, and beside them all that `write` needs to put the file back.

    Attributes:
        data: Upright floats, ``(C, H, W)`` or, for a stack, ``(C, D, H, W)``.
        alpha: Opacity, of the shape of one channel; ``None`` if the file has none.
        metadata: Bit depth, colour profile, resolution, axes, georeferencing and so on.
        missing: Of the data's shape: the samples that the file marks as holding no measurement,
            by a no-data value or a mask. ``None`` if there are none.
        source: For a task's result, the image that was read, in whose manner it is written.
        is_difference: Whether it varies about zero, as a texture does. Unsigned integers then
            hold zero as mid-grey.
        jpeg: The bytes of a JPEG file, from which `dejpeg` takes the coefficients.
    """

    data: Tensor
    alpha: Tensor | None
    metadata: Metadata
    missing: Tensor | None = None
    _: KW_ONLY
    source: "Image | None" = field(default=None, repr=False)
    is_difference: bool = False
    jpeg: bytes | None = field(default=None, repr=False)


def as_image(data: Tensor) -> Image:
    """Floats ``(C, [D,] H, W)`` that came from no file."""
    dtype = torch.empty(0, dtype=data.dtype).numpy().dtype
    axes = "CYX" if data.ndim == 3 else "CZYX"
    return Image(data, None, Metadata("", dtype, 8 * dtype.itemsize, axes, tuple(data.shape)))


def as_planes(data: Tensor | np.ndarray) -> np.ndarray:
    """A user's image as ``(C, [D,] H, W)``. A NumPy ``(H, W, 3 or 4)`` is channels-last."""
    if isinstance(data, Tensor):
        array = (data.float() if data.dtype == torch.bfloat16 else data).numpy(force=True)
    else:
        array = np.asarray(data)
        if array.ndim == 3 and array.shape[-1] in (3, 4):
            array = np.moveaxis(array, -1, 0)
    if array.dtype.kind not in "buifc":
        raise TypeError(f"an image must hold numbers, not {array.dtype}")
    if array.ndim not in (2, 3, 4) or array.size == 0:
        raise ValueError(f"an image is (H, W), (C, H, W) or (C, D, H, W), not {array.shape}")
    return array[None] if array.ndim == 2 else array
