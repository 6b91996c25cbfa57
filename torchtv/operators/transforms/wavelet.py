"""The wavelet transform of JPEG 2000's lossy mode."""

import math

import torch
from torch import Tensor

from torchtv._base.tensors import whole
from torchtv.operators.base import Operator, check_axes
from torchtv.operators.grid import window

# Each lifting step adds this multiple of its two neighbours to the odd samples, then to the even.
_LIFTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
_GAIN = math.sqrt(2) / 1.230174104914001


class Wavelet(Operator, batched=True):
    """The Cohen-Daubechies-Feauveau 9/7 analysis transform, with mirrored edges.

    Maps `(..., *size)` to the same shape, for any size. Each level splits the leading corner of
    every axis into its ⌈n/2⌉ smooth coefficients and then its details. The gains are those of an
    orthonormal transform, which this one nearly is; `inverse` is exact, and is not the adjoint.

    Args:
        levels: The number of splits. An axis that is down to one sample is split no further.
        ndim: The number of last axes that are transformed.
    """

    def __init__(self, levels: int = 3, *, ndim: int = 2) -> None:
        super().__init__()
        if ndim not in (1, 2, 3):
            raise ValueError(f"ndim must be 1, 2 or 3, not {ndim!r}")
        self.levels, self.ndim = whole(levels, "levels"), ndim

    @property
    def inverse(self) -> Operator:
        """The synthesis transform, as an operator."""
        return _Synthesis(self)

    def apply_forward(self, x: Tensor) -> Tensor:
        return self._analyse(x, dual=False)

    def apply_adjoint(self, y: Tensor) -> Tensor:
        return self._synthesise(y, dual=True)

    def _analyse(self, x: Tensor, dual: bool) -> Tensor:
        """The transform, or with `dual` the adjoint of its inverse."""
        x, gain = x.clone(), 1 / _GAIN if dual else _GAIN
        for corner, axis in self._splits(x):
            even, odd = corner[..., ::2], corner[..., 1::2]
            for index in range(len(_LIFTS)):
                _lift(even, odd, index, 1, dual)
            split = torch.cat(
                [(even * gain).movedim(-1, axis), (odd / gain).movedim(-1, axis)], axis
            )
            corner.copy_(split.movedim(axis, -1))
        return x

    def _synthesise(self, y: Tensor, dual: bool) -> Tensor:
        """The inverse of `_analyse`."""
        y, gain = y.clone(), 1 / _GAIN if dual else _GAIN
        for corner, _ in reversed(self._splits(y)):
            half = (corner.shape[-1] + 1) // 2
            even, odd = corner[..., :half] / gain, corner[..., half:] * gain
            for index in reversed(range(len(_LIFTS))):
                _lift(even, odd, index, -1, dual)
            corner[..., ::2], corner[..., 1::2] = even, odd
        return y

    def _splits(self, x: Tensor) -> list[tuple[Tensor, int]]:
        """In order, a view of each part that is split, with its axis moved last, and that axis."""
        check_axes("Wavelet", x, self.ndim)
        splits, size = [], list(x.shape[-self.ndim :])
        for _ in range(min(self.levels, max(size))):
            corner = window(x, [0] * self.ndim, size)
            splits += [(corner.movedim(a, -1), a) for a in range(-self.ndim, 0) if size[a] > 1]
            size = [(length + 1) // 2 for length in size]
        return splits


class _Synthesis(Operator, batched=True):
    def __init__(self, wavelet: Wavelet) -> None:
        super().__init__()
        self.wavelet = wavelet

    def apply_forward(self, y: Tensor) -> Tensor:
        return self.wavelet._synthesise(y, dual=False)

    def apply_adjoint(self, x: Tensor) -> Tensor:
        return self.wavelet._analyse(x, dual=True)


def _lift(even: Tensor, odd: Tensor, index: int, sign: int, dual: bool) -> None:
    """Take (`sign` 1) or undo (−1) a lifting step in place; `dual` is its inverse transpose."""
    evens, odds = even.shape[-1], odd.shape[-1]
    links = [(even[..., :odds], odd), (even[..., 1:], odd[..., : evens - 1])]
    # Past an edge, the missing neighbour mirrors the one that is there.
    last = (even[..., -1:], odd[..., -1:])
    to_odd = index % 2 == 0
    if not to_odd:
        links.append((even[..., :1], odd[..., :1]))
    if to_odd == (evens == odds):
        links.append(last)
    amount = (-sign if dual else sign) * _LIFTS[index]
    for left, right in links:
        target, source = (right, left) if to_odd != dual else (left, right)
        target.add_(source, alpha=amount)
