"""An image as it is read from a file."""

from dataclasses import dataclass

from torch import Tensor

from torchtv.io.metadata import Metadata


@dataclass(frozen=True, eq=False)
class Image:
    """Pixels to restore, and beside them all that `write` needs to put the file back.

    Attributes:
        data: Upright floats, ``(C, H, W)`` or, for a stack, ``(C, D, H, W)``.
        alpha: Opacity, of the shape of one channel; ``None`` if the file has none.
        metadata: Bit depth, colour profile, resolution, axes, georeferencing and so on.
    """

    data: Tensor
    alpha: Tensor | None
    metadata: Metadata
