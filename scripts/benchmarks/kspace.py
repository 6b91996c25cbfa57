"""Simulated Cartesian MRI scans."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv.operators import CartesianFourier


def axes(shape: Sequence[int]) -> tuple[Tensor, ...]:
    return torch.meshgrid(*[torch.linspace(-1, 1, side) for side in shape], indexing="ij")


def loops(shape: Sequence[int], count: int) -> Tensor:
    """Coils on a ring, whose field falls and turns as a wire's does. Their squares sum to one."""
    *slices, rows, columns = axes(shape)
    index = torch.arange(count).reshape(-1, *[1] * len(shape))
    away = torch.complex(columns, rows) - 1.5 * torch.exp(2j * math.pi * (index + 0.3) / count)
    height = slices[0] - (index % 2 - 0.5) if slices else 0
    maps = torch.exp(2j * index) * away.sgn() / (away.abs() ** 2 + height**2)
    return maps / torch.linalg.vector_norm(maps, dim=0)


def smooth_phase(shape: Sequence[int], radians: float) -> Tensor:
    phase = sum(torch.randn(()) * at + torch.randn(()) * at**2 for at in axes(shape))
    return torch.exp(1j * radians * phase)


def pattern(
    shape: Sequence[int], kind: str, acceleration: float, centre: int = 20, frame: int = 0
) -> Tensor:
    """A mask of "regular" or random "lines", or of random "points", with a full centre."""
    offsets = torch.meshgrid(
        *[torch.arange(side) - side // 2 for side in shape[-2:]], indexing="ij"
    )
    if kind != "points":
        offsets = (offsets[1][:1],)
    inside = torch.stack([(at >= -centre // 2) & (at < centre // 2) for at in offsets]).all(0)
    if kind == "regular":
        return (inside | ((offsets[0] + frame) % round(acceleration) == 0)).expand(*shape)
    radius = torch.stack([at / at.max() for at in offsets]).norm(dim=0)
    chance = 1 / (0.3 + radius) ** 2
    return (inside | (torch.rand(chance.shape) < chance / chance.mean() / acceleration)).expand(
        *shape
    )


def coupling(count: int) -> Tensor:
    """A mixing of white noise that makes it unequal and correlated between coils."""
    mixing = torch.eye(count) + 0.5 * torch.randn(count, count, dtype=torch.cfloat) / count**0.5
    mixing = torch.exp(0.4 * torch.randn(count, 1)) * mixing
    return mixing / mixing.norm() * count**0.5


def scan(
    image: Tensor, maps: Tensor, mask: Tensor, sigma: float, mixing: Tensor | None = None
) -> Tensor:
    """`(coils, *shape)` k-space, with noise of deviation `sigma` on each complex sample."""
    full = CartesianFourier(torch.ones(()), ndim=image.ndim)(maps * image)
    noise = sigma * torch.randn_like(full)
    return mask * (full + (noise if mixing is None else torch.tensordot(mixing, noise, 1)))
