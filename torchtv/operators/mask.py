"""Pointwise multiplication."""

from torch import Tensor

from torchtv._base.tensors import as_finite
from torchtv.operators.base import Diagonal
from torchtv.typing import ArrayLike


class Mask(Diagonal, batched=True):
    """Multiply by `mask`, which broadcasts onto the input: True or 1 keeps a pixel, 0 drops it.

    `inpaint` takes the opposite, a map of what is missing.
    """

    mask: Tensor

    def __init__(self, mask: ArrayLike) -> None:
        super().__init__()
        self.hold("mask", as_finite(mask, "mask"))
