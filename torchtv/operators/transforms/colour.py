"""The split of a colour image into luminance and chrominance."""

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite
from torchtv.operators.base import Operator, check_axes
from torchtv.typing import ArrayLike


def opponent(colours: Tensor) -> Tensor:
    """The mean of three channels, and orthonormal coordinates of the rest."""
    red, green, blue = colours.unbind(1)
    planes = [(red + green + blue) / 3, (red - blue) / 2**0.5, (red + blue - 2 * green) / 6**0.5]
    return torch.stack(planes, 1)


def opponent_basis(like: Tensor) -> Tensor:
    """The rotation from RGB to `opponent` colours, which leaves white noise white."""
    rows = opponent(torch.eye(3, dtype=like.dtype, device=like.device)).T
    return torch.nn.functional.normalize(rows, dim=1)


def mixed(matrix: Tensor, images: Tensor) -> Tensor:
    """A matrix applied to the channels of `(B, C, ...)` images."""
    return (matrix @ images.flatten(2)).reshape(images.shape)


class LumaChromaTransform(Operator, batched=True):
    """Maps u, `(..., C, *size)`, to `(..., 1 + C, *size)`: Φ = Σ luminance[c] u[c], then u − Φ."""

    luminance: Tensor

    def __init__(self, luminance: ArrayLike = (1 / 3, 1 / 3, 1 / 3), *, ndim: int = 2) -> None:
        super().__init__()
        luminance = as_finite(luminance, "luminance")
        if luminance.ndim != 1:
            raise ValueError(f"luminance needs one number a channel, not {tuple(luminance.shape)}")
        self.hold("luminance", luminance)
        self._axis = -ndim - 1

    def apply_forward(self, x: Tensor, luminance: Tensor) -> Tensor:
        self._check(x, len(luminance))
        luma = (self._column(luminance) * x).sum(self._axis, keepdim=True)
        return torch.cat([luma, x - luma], self._axis)

    def apply_adjoint(self, y: Tensor, luminance: Tensor) -> Tensor:
        self._check(y, len(luminance) + 1)
        chroma = y.narrow(self._axis, 1, len(luminance))
        return chroma + self._column(luminance) * self._through_luma(y)

    def held_gradients(self, x: Tensor, y: Tensor, luminance: Tensor) -> tuple[Tensor]:
        product = (self._through_luma(y) * x.conj()).real
        return (product.sum_to_size(self._column(luminance).shape).flatten(),)

    def squared_norm(self, x: Tensor) -> Tensor:
        (luminance,) = self._tensors(x)
        identity = torch.eye(len(luminance), dtype=luminance.dtype, device=x.device)
        return torch.linalg.matrix_norm(torch.cat([luminance[None], identity - luminance]), 2) ** 2

    def _through_luma(self, y: Tensor) -> Tensor:
        """The part of the cotangent `y` that reaches Φ."""
        return 2 * y.narrow(self._axis, 0, 1) - y.sum(self._axis, keepdim=True)

    def _column(self, luminance: Tensor) -> Tensor:
        return luminance.reshape(-1, *[1] * (-self._axis - 1))

    def _check(self, x: Tensor, channels: int) -> None:
        check_axes("LumaChromaTransform", x, -self._axis)
        if x.shape[self._axis] != channels:
            raise ValueError(f"luminance suits {channels} channels, not shape {tuple(x.shape)}")
