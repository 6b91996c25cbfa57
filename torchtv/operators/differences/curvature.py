"""Second differences, whose squares sum to the energy of a bent plate."""

import itertools

import torch
from torch import Tensor

from torchtv.operators.base import Operator, check_axes
from torchtv.operators.differences.gradient import Gradient, spread


class Laplacian(Operator, batched=True):
    """Δu = −∇ᴴ∇u, from `(..., *size)` to `(..., 1, *size)`.

    Past its edges the image is mirrored, or with `periodic` repeated.
    """

    order = 2

    def __init__(self, gradient: Gradient, periodic: bool = False) -> None:
        super().__init__()
        self.gradient, self.periodic = gradient, periodic

    def apply_forward(self, x: Tensor) -> Tensor:
        check_axes("Laplacian", x, self.gradient.ndim)
        return self._laplacian(x).unsqueeze(self._components)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        return self._laplacian(y.squeeze(self._components))

    def normal(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        return self._squared(x) if weights is None else super().normal(x, weights)

    def squared_norm(self, x: Tensor) -> Tensor:
        return self.gradient.squared_norm(x).square()

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        if self.periodic and grid == x.shape[-self.gradient.ndim :]:
            return self.gradient.spectrum(x, grid).square()
        # A mirrored ramp has a kink, which no periodic multiplier of fourth order would bound.
        return self.gradient.spectrum(x, grid) * self.gradient.squared_norm(x)

    @property
    def _components(self) -> int:
        return -self.gradient.ndim - 1

    def _steps(self) -> list[tuple[int, float]]:
        return list(enumerate(self.gradient.spacing, start=-self.gradient.ndim))

    def _laplacian(self, x: Tensor) -> Tensor:
        total = self.gradient.normal(x).neg_()  # differences first: an offset costs no digits
        for axis, step in self._steps() if self.periodic else ():
            last = x.shape[axis] - 1
            spread(total, x.narrow(axis, 0, 1) - x.narrow(axis, last, 1), axis, last, 0, step**-2)
        return total

    def _squared(self, x: Tensor) -> Tensor:
        return self._laplacian(self._laplacian(x))


class ThinPlate(Laplacian, batched=True):
    """The second derivatives that fit inside the image, as `(..., components, *size)`.

    Their squares sum to ‖Δu‖² but for terms at the edges, which are left free: a plane costs
    nothing, and a slope goes on to the border.
    """

    def __init__(self, gradient: Gradient) -> None:
        super().__init__(gradient)

    def apply_forward(self, x: Tensor) -> Tensor:
        check_axes("ThinPlate", x, self.gradient.ndim)
        parts = []
        for first, second, factor in self._pairs():
            part = torch.zeros_like(x)
            inner = x.diff(dim=first).diff(dim=second)
            _leading(part, first, second).add_(inner, alpha=factor)
            parts.append(part)
        return torch.stack(parts, self._components)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        parts = y.unbind(self._components)
        x = torch.zeros_like(parts[0], memory_format=torch.contiguous_format)
        for part, (first, second, factor) in zip(parts, self._pairs(), strict=True):
            if (inner := _leading(part, first, second)).numel():
                flow = torch.zeros_like(_leading(part, first))
                spread(flow, inner, second, 0, 1, factor)
                spread(x, flow, first, 0, 1, 1)
        return x

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        return self.gradient.spectrum(x, grid).square()

    def _pairs(self) -> list[tuple[int, int, float]]:
        pairs = itertools.combinations_with_replacement(self._steps(), 2)
        return [(a, b, (1 if a == b else 2**0.5) / (h * k)) for (a, h), (b, k) in pairs]

    def _squared(self, x: Tensor) -> Tensor:
        """That of the mirrored Laplacian, less its boundary term for the slope at each edge."""
        total = super()._squared(x)
        for axis, step in self._steps():
            for at in (0, x.shape[axis] - 2) if x.shape[axis] > 1 else ():
                spread(total, x.narrow(axis, at, 2).diff(dim=axis), axis, at, at + 1, step**-4)
        return total


def _leading(x: Tensor, *axes: int) -> Tensor:
    """A view without the last sample of each axis, for each time that it is named."""
    for axis in axes:
        x = x.narrow(axis, 0, max(x.shape[axis] - 1, 0))
    return x
