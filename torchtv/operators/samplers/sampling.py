"""What the operators that evaluate an image at scattered points have in common."""

import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite
from torchtv.operators.base import Operator
from torchtv.operators.lanczos import largest_eigenvalue
from torchtv.typing import ArrayLike

MAX_PIXELS = 2**28
"""The largest grid that samples are drawn from: 16384²."""

_QUICK_PIXELS = 128**2  # on larger grids a tight norm would cost as much as a solve


def as_shape(shape: Sequence[int], axes: Sequence[int] = (2,)) -> tuple[int, ...]:
    """Check the size of a grid, which has one of `axes` many sides."""
    try:
        sides = tuple(operator.index(side) for side in shape)
    except TypeError:
        raise TypeError(f"shape must be whole numbers, such as (512, 512), not {shape!r}") from None
    if len(sides) not in axes or min(sides) < 1:
        count = " or ".join(map(str, axes))
        raise ValueError(f"shape must be {count} positive sides, such as (512, 512), not {sides}")
    if math.prod(sides) > MAX_PIXELS:
        raise ValueError(f"shape {sides} is past the limit of {MAX_PIXELS} pixels; work in tiles")
    return sides


def as_positions(positions: ArrayLike, per_image: bool = False) -> Tensor:
    """Check `(..., 2)` positions, or `(B, ..., 2)` if each image has its own."""
    positions = as_finite(positions, "positions")
    if positions.is_complex():
        raise TypeError("positions must be real (row, column) pairs, not complex numbers")
    if positions.ndim < 1 + per_image or positions.shape[-1] != 2:
        raise ValueError(
            f"positions must be ({'B, ' * per_image}..., 2) as (row, column), but has shape "
            f"{tuple(positions.shape)}; stack the two coordinates on the last axis"
        )
    return positions


class Sampler(Operator):
    """Maps `(..., H, W)` pixels to `(..., *positions.shape[:-1])` values of their interpolant.

    A subclass works on `(G, N, H, W)` images, `(G, M, 2)` points and `(G, N, M)` values, where the
    N images of each of the G groups share their points.
    """

    positions: Tensor

    def __init__(self, positions: ArrayLike, shape: Sequence[int], per_image: bool) -> None:
        super().__init__()
        self.shape, self.per_image = as_shape(shape), per_image
        self.hold("positions", as_positions(positions, per_image))

    def _sample(self, images: Tensor, points: Tensor) -> Tensor:
        raise NotImplementedError

    def _spread(self, values: Tensor, points: Tensor) -> Tensor:
        raise NotImplementedError

    def _slopes(self, images: Tensor, points: Tensor) -> Tensor:
        """The interpolant's gradient, `(G, N, M, 2)`, in differentiable operations."""
        raise NotImplementedError

    def apply_forward(self, x: Tensor, positions: Tensor) -> Tensor:
        images = self._grouped(x, self.shape)
        if x.numel() == 0:  # FFTs refuse an empty axis
            return x.new_zeros((*x.shape[:-2], *self._layout))
        y = self._sample(images, self._points(positions))
        return y.reshape((*x.shape[:-2], *self._layout))

    def apply_adjoint(self, y: Tensor, positions: Tensor) -> Tensor:
        values, shape = self._values(y), (*y.shape[: y.ndim - len(self._layout)], *self.shape)
        if y.numel() == 0:
            return y.new_zeros(shape)
        return self._spread(values, self._points(positions)).reshape(shape)

    def held_gradients(self, x: Tensor, y: Tensor, positions: Tensor) -> tuple[Tensor]:
        slopes = self._slopes(self._grouped(x, self.shape), self._points(positions))
        return ((self._values(y).conj()[..., None] * slopes).real.sum(1).reshape(positions.shape),)

    def squared_norm(self, x: Tensor) -> Tensor:
        (positions,) = self._tensors(x)
        # Images that share their positions share their norm, so one of them is enough.
        one = positions.new_empty((*positions.shape[: self.per_image], *self.shape))
        quick = math.prod(self.shape) > _QUICK_PIXELS
        with torch.no_grad():
            bound = self._memo.get(
                "norm", None, [positions], lambda: largest_eigenvalue(self.normal, one, quick=quick)
            )
        # Rounded up, so that step sizes are locally constant and unrolled gradients are exact.
        return torch.exp2(torch.ceil(16 * torch.log2(bound)) / 16)

    @property
    def _layout(self) -> tuple[int, ...]:
        return tuple(self.positions.shape[self.per_image : -1])

    @property
    def _groups(self) -> int:
        return len(self.positions) if self.per_image else 1

    def _points(self, positions: Tensor) -> Tensor:
        return positions.reshape(self._groups, math.prod(self._layout), 2)

    def _values(self, y: Tensor) -> Tensor:
        grouped = self._grouped(y, self._layout)
        return grouped.reshape(*grouped.shape[:2], math.prod(self._layout))

    def _grouped(self, x: Tensor, last: tuple[int, ...]) -> Tensor:
        leading, own = x.shape[: x.ndim - len(last)], x.shape[x.ndim - len(last) :]
        if own != last or (self.per_image and leading[:1] != (self._groups,)):
            expected = [*[self._groups] * self.per_image, "...", *last]
            raise ValueError(
                f"{type(self).__name__} expected ({', '.join(map(str, expected))}), "
                f"but the input is {tuple(x.shape)}"
            )
        return x.reshape(self._groups, math.prod(leading[self.per_image :]), *last)
