"""The two operators of total generalised variation.

Both act on `(B, C · (1 + ndim), *size)`: an image's C channels, then its field w / `scale`. The
scale changes no minimiser; it lets one step size suit both the image and its much smaller field.
"""

import torch
from torch import Tensor

from torchtv.operators.base import Operator
from torchtv.operators.differences.gradient import Gradient


class _OnImageAndField(Operator):
    def __init__(self, gradient: Gradient, scale: float) -> None:
        super().__init__()
        self.gradient, self.scale = gradient, scale

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        channels = x.shape[1] // (1 + self.gradient.ndim)
        return x[:, :channels], x[:, channels:].unflatten(1, (channels, -1))

    def _by_unknown(self, x: Tensor, on_image: Tensor, on_field: Tensor) -> Tensor:
        """A multiplier for the image's channels and another for the field's."""
        channel = torch.arange(x.shape[1], device=x.device).reshape(-1, *[1] * (x.ndim - 2))
        return torch.where(channel < self._split(x)[0].shape[1], on_image, on_field)


class GradientMinusField(_OnImageAndField, batched=True):
    """∇u − w, as `(B, C, ndim, *size)`."""

    def apply_forward(self, x: Tensor) -> Tensor:
        image, field = self._split(x)
        return self.gradient.apply_forward(image).sub_(field, alpha=self.scale)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        return torch.cat([self.gradient.apply_adjoint(y), -self.scale * y.flatten(1, 2)], 1)

    def squared_norm(self, x: Tensor) -> Tensor:
        return self.gradient.squared_norm(x) + self.scale**2

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        on_image = 2 * self.gradient.spectrum(x, grid)
        return self._by_unknown(x, on_image, torch.full_like(on_image, 2 * self.scale**2))


class SymmetrisedGradient(_OnImageAndField, batched=True):
    """(∇w + ∇wᵀ) / 2, as `(B, C, ndim², *size)`."""

    def apply_forward(self, x: Tensor) -> Tensor:
        jacobian = self.gradient.apply_forward(self._split(x)[1])
        return ((jacobian + jacobian.transpose(2, 3)) * (self.scale / 2)).flatten(2, 3)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        matrix = y.unflatten(2, (self.gradient.ndim, -1))
        field = self.gradient.apply_adjoint((matrix + matrix.transpose(2, 3)) * (self.scale / 2))
        return torch.cat([torch.zeros_like(field[:, :, 0]), field.flatten(1, 2)], 1)

    def squared_norm(self, x: Tensor) -> Tensor:
        return self.scale**2 * self.gradient.squared_norm(x)

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        on_field = self.scale**2 * self.gradient.spectrum(x, grid)
        return self._by_unknown(x, torch.zeros_like(on_field), on_field)
