"""How far an image is from a reference."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, as_finite, as_tensor

__all__ = ["psnr", "rmse"]


def rmse(image: Any, reference: Any) -> Tensor:
    """The root-mean-square difference: one value, or one per image of a `(B, C, H, W)` batch.

    Unsigned integers are scaled to [0, 1] first. Raises `ValueError` if the shapes differ.
    """
    return _mean_square(image, reference).sqrt()


def psnr(image: Any, reference: Any, *, peak: float = 1.0) -> Tensor:
    """The peak signal-to-noise ratio `20 log₁₀(peak / rmse)` in dB, shaped as `rmse`.

    The error is pooled over channels, so for colour this is the CPSNR. Nothing is clipped.
    """
    if not 0 < peak < math.inf:
        raise ValueError(f"peak must be positive and finite, not {peak}")
    return 20 * math.log10(peak) - 10 * _mean_square(image, reference).log10()


def _mean_square(image: Any, reference: Any) -> Tensor:
    first, second = _levels(image, "image"), _levels(reference, "reference")
    if first.shape != second.shape:
        raise ValueError(
            f"image {tuple(first.shape)} and reference {tuple(second.shape)} must have one shape"
        )
    squares = abs2(first - second.to(first.device))
    return squares.flatten(1).mean(1) if squares.ndim >= 4 else squares.mean()


def _levels(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if tensor.dtype != torch.bool and not tensor.dtype.is_signed:
        return tensor.float() / torch.iinfo(tensor.dtype).max
    tensor = as_finite(tensor, name)
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))
