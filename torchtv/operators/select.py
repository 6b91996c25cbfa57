"""Operators that keep part of their input."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv.operators.base import Operator, check_axes, constant
from torchtv.operators.grid import embed, window
from torchtv.operators.padding import Margins


class OrthonormalRows(Operator):
    """A Aᴴ is the identity."""

    def squared_norm(self, x: Tensor) -> Tensor:
        return constant(1, x)

    def gram(self, x: Tensor) -> Tensor:
        return constant(1, x)


class Identity(OrthonormalRows, batched=True):
    order = 0

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        return x

    def __matmul__(self, other: Operator) -> Operator:
        return other


class Crop(OrthonormalRows, batched=True):
    """Drop `margins`, a (before, after) pair for each of the last axes."""

    def __init__(self, margins: Margins) -> None:
        super().__init__()
        self.margins = [(before, after) for before, after in margins]

    def _sizes(self, x: Tensor, sign: int) -> Sequence[int]:
        check_axes("Crop", x, len(self.margins))
        pairs = zip(x.shape[-len(self.margins) :], self.margins, strict=True)
        sizes = [size + sign * sum(margin) for size, margin in pairs]
        if min(sizes) < 1:
            raise ValueError(f"margins {self.margins} leave nothing of shape {tuple(x.shape)}")
        return sizes

    def apply_forward(self, x: Tensor) -> Tensor:
        return window(x, [before for before, _ in self.margins], self._sizes(x, -1))

    def apply_adjoint(self, y: Tensor) -> Tensor:
        return embed(y, [before for before, _ in self.margins], self._sizes(y, 1))


class Channels(OrthonormalRows, batched=True):
    """Keep channels `start` to `stop` of a `(B, total, ...)` tensor.

    A problem with several unknowns stacks them as channels, and `A @ Channels(...)` reads one.
    """

    def __init__(self, start: int, stop: int, total: int) -> None:
        super().__init__()
        self.start, self.stop, self.total = start, stop, total

    def apply_forward(self, x: Tensor) -> Tensor:
        if x.ndim < 2 or x.shape[1] != self.total:
            raise ValueError(f"Channels expected (B, {self.total}, ...), not {tuple(x.shape)}")
        return x[:, self.start : self.stop]

    def apply_adjoint(self, y: Tensor) -> Tensor:
        margins = [0, 0] * (y.ndim - 2) + [self.start, self.total - self.stop]
        return torch.nn.functional.pad(y, margins)

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        return self._spectrum_after(Identity(), x, grid)

    def _spectrum_after(self, outer: Operator, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        kept = constant(1, x).expand(1, self.stop - self.start, *[1] * (x.ndim - 2))
        return self.apply_adjoint(kept * outer.spectrum(self(x), grid))


def keeps_samples(operator: Operator) -> bool:
    """Whether the operator only picks samples of its input, and mixes none."""
    return isinstance(operator, Identity | Crop | Channels)
