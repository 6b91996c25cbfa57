"""Pointwise multiplication."""

from torch import Tensor

from torchtv._base.tensors import abs2, as_finite
from torchtv.operators.base import Operator, check_broadcast
from torchtv.typing import ArrayLike


class Mask(Operator, batched=True):
    """Multiply by `mask`, which broadcasts onto the input: True or 1 keeps a pixel, 0 drops it.

    `inpaint` takes the opposite, a map of what is missing.
    """

    mask: Tensor

    def __init__(self, mask: ArrayLike) -> None:
        super().__init__()
        self.hold("mask", as_finite(mask, "mask"))

    def apply_forward(self, x: Tensor, mask: Tensor) -> Tensor:
        check_broadcast("mask of shape", mask.shape, x.shape)
        return mask * x

    def apply_adjoint(self, y: Tensor, mask: Tensor) -> Tensor:
        return self.apply_forward(y, mask.conj())

    def held_gradients(self, x: Tensor, y: Tensor, mask: Tensor) -> tuple[Tensor]:
        product = (y * x.conj()).sum_to_size(mask.shape)
        return (product if mask.is_complex() else product.real,)

    def squared_norm(self, x: Tensor) -> Tensor:
        return abs2(self._tensors(x)[0]).amax()

    def gram(self, x: Tensor) -> Tensor | None:
        (mask,) = self._tensors(x)
        return None if mask.is_complex() and not x.is_complex() else abs2(mask)
