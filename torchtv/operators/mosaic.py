"""Colour filter arrays."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, readable
from torchtv.operators.base import Operator, check_axes
from torchtv.operators.grid import embed
from torchtv.typing import Pattern

_FILTERS = {
    "R": (1.0, 0.0, 0.0),
    "G": (0.0, 1.0, 0.0),
    "B": (0.0, 0.0, 1.0),
    "W": (1 / 3, 1 / 3, 1 / 3),
    "C": (0.0, 0.5, 0.5),
    "M": (0.5, 0.0, 0.5),
    "Y": (0.5, 0.5, 0.0),
}
_NAMED = {
    "XTRANS": "GGRGGB GGBGGR BRGRBG GGBGGR GGRGGB RBGBRG",
    "PANCHROMATIC": "WBWG BWGW WGWR GWRW",
}


class Mosaic(Operator, batched=True):
    """What a single sensor records through a filter array: `(..., C, H, W)` to `(..., 1, H, W)`.

    The pattern repeats from the top left, and need not divide the image. It is one of:

    - letters, row by row: "RGGB", "RG/GB" or `["RG", "GB"]`. R, G and B are the primaries,
      C, M and Y the means of two, and W (panchromatic) the mean of all three;
    - "xtrans" or "panchromatic";
    - an array `(h, w)` of channel numbers;
    - an array `(C, h, w)` of each filter's sensitivity to each channel. Gradients reach it.

    `selects` tells whether the pattern was given so that every pixel records exactly one channel.
    """

    sensitivities: Tensor

    def __init__(self, pattern: Pattern) -> None:
        super().__init__()
        tile = _parse(pattern)
        self.hold("sensitivities", torch.as_tensor(tile))
        # Letters are judged in NumPy, so that a traced graph can branch on them too.
        if isinstance(tile, Tensor):
            tile = tile.double().numpy(force=True) if readable(tile) else np.zeros(tile.shape)
        self.selects = bool(np.isin(tile, (0, 1)).all() and (tile.sum(0) == 1).all())
        self.is_bayer = self.selects and tile.sum((1, 2)).tolist() == [1, 2, 1]
        self.is_bayer = self.is_bayer and tile.shape == (3, 2, 2) and tile[1, 0, 0] == tile[1, 1, 1]

    def filters(self, like: Tensor, sensitivities: Tensor | None = None) -> Tensor:
        """The sensitivities repeated over the last two axes of `like`: `(C, H, W)`."""
        tile = self._tensors(like)[0] if sensitivities is None else sensitivities
        height, width = like.shape[-2:]
        repeats = -(-height // tile.shape[1]), -(-width // tile.shape[2])
        return tile.repeat(1, *repeats)[:, :height, :width]

    def apply_forward(self, x: Tensor, sensitivities: Tensor) -> Tensor:
        _check_channels(x, len(sensitivities))
        return (self.filters(x, sensitivities) * x).sum(-3, keepdim=True)

    def apply_adjoint(self, y: Tensor, sensitivities: Tensor) -> Tensor:
        _check_channels(y, 1)
        return self.filters(y, sensitivities) * y

    def held_gradients(self, x: Tensor, y: Tensor, sensitivities: Tensor) -> tuple[Tensor]:
        channels, height, width = sensitivities.shape
        rows, columns = -(-x.shape[-2] // height), -(-x.shape[-1] // width)
        product = embed((y * x.conj()).real, (0, 0), (rows * height, columns * width))
        return (product.reshape(-1, channels, rows, height, columns, width).sum((0, 2, 4)),)

    def squared_norm(self, x: Tensor) -> Tensor:
        return self._tensors(x)[0].square().sum(0).amax()

    def gram(self, x: Tensor) -> Tensor:
        return self.filters(x).square().sum(0, keepdim=True)


def _check_channels(x: Tensor, channels: int) -> None:
    check_axes("Mosaic", x, 3)
    if x.shape[-3] != channels:
        raise ValueError(f"Mosaic expected (..., {channels}, H, W), not {tuple(x.shape)}")


def _parse(pattern: Any) -> Tensor | np.ndarray:
    if isinstance(pattern, str):
        text = pattern.strip().upper()
        rows = re.split(r"[\s/,;]+", _NAMED.get(text.replace("-", ""), text))
        side = math.isqrt(len(rows[0]))
        if len(rows) == 1:
            if side == 0 or side * side != len(text):
                raise ValueError(f'pattern {pattern!r} is not square: part its rows with "/"')
            rows = [text[at : at + side] for at in range(0, len(text), side)]
        return _from_letters(rows)
    if _is_letters(pattern):
        return _from_letters(["".join(row).upper() for row in pattern])
    array = as_finite(pattern, "pattern")
    if array.ndim == 2 and array.numel() and (array == array.round().abs()).all():
        return torch.nn.functional.one_hot(array.long()).movedim(-1, 0).float()
    if array.ndim != 3 or array.numel() == 0:
        raise ValueError(
            "pattern must be letters, (h, w) channel numbers or (C, h, w) sensitivities, "
            f"not an array of shape {tuple(array.shape)}"
        )
    return array


def _is_letters(pattern: Any) -> bool:
    try:
        return isinstance(pattern[0][0], str)
    except (TypeError, IndexError):
        return False


def _from_letters(rows: Sequence[str]) -> np.ndarray:
    if len({len(row) for row in rows}) != 1 or not set("".join(rows)) <= set(_FILTERS):
        raise ValueError(
            f"pattern needs rows of equal length, of the letters {''.join(_FILTERS)}, not {rows}"
        )
    filters = [[_FILTERS[letter] for letter in row] for row in rows]
    return np.moveaxis(np.array(filters, float), -1, 0).copy()
