"""Small patches of an image, and the energy of each at every frequency."""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

MOST_PATCHES = 2500
SIDES = {1: 32, 2: 8}  # by the number of axes; 4 for more


@dataclass(frozen=True)
class Spectra:
    """The cosine transforms of `(rows, patches, samples)`, without their constant term."""

    energy: Tensor
    """`(rows, patches, frequencies)`: white noise puts its variance at every frequency."""

    cosines: Tensor
    """`(frequencies, axes)`: the cosine of each frequency along each axis."""

    odd: Tensor
    """`(frequencies,)`: which basis functions change sign when the patch is turned about."""

    @property
    def pitch(self) -> Tensor:
        """The eigenvalue of −Δ at each frequency, from 0 (flat) to 1 (a checkerboard)."""
        return (1 - self.cosines).mean(1) / 2

    def bands(self, power: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each patch's mean energy at coarse and at fine frequencies, over `(rows, ·)` powers."""
        ranks = self.pitch.sort().values - 1e-4
        coarse, fine = self.pitch < ranks[len(ranks) // 2], self.pitch > ranks[2 * len(ranks) // 3]
        bands = torch.stack([band / band.sum().clamp_min(1) for band in (coarse, fine)], 1)
        bands = bands.to(self.energy)
        means = self.energy @ (bands if power is None else bands / power[..., None])
        return means[..., 0], means[..., 1]


def cut_patches(rows: Tensor, side: int | None = None) -> tuple[Tensor, tuple[int, ...]]:
    """Cut `(rows, *size)` into evenly spread `(rows, patches, samples)`; also give their shape.

    Patches overlap by half in a small image and leave gaps in a large one.
    """
    size = [length for length in rows.shape[1:] if length > 1] or [1]
    shape = tuple(min(length, side or SIDES.get(len(size), 4)) for length in size)
    steps = [max(width // 2, 1) for width in shape]

    def counts() -> list[int]:
        return [(n - k) // step + 1 for n, k, step in zip(size, shape, steps, strict=True)]

    while math.prod(found := counts()) > MOST_PATCHES:
        axis = found.index(max(found))
        steps[axis] += max(steps[axis] // 8, 1)
    patches = rows.reshape(len(rows), *size)
    for axis, (width, step) in enumerate(zip(shape, steps, strict=True)):
        patches = patches.unfold(axis + 1, width, step)
    return patches.reshape(len(rows), -1, math.prod(shape)), shape


def spectra(patches: Tensor, shape: tuple[int, ...]) -> Spectra:
    orders = torch.cartesian_prod(*map(torch.arange, shape)).reshape(-1, len(shape))[1:]
    basis = reduce(torch.kron, map(_cosine_basis, shape))[1:].to(patches)
    centred = patches - patches.mean(2, keepdim=True)
    energy = (centred @ basis.T).square_()
    cosines = torch.cos(math.pi * orders / torch.tensor(shape)).to(patches)
    return Spectra(energy, cosines, (orders.sum(1) % 2 == 1).to(patches.device))


def _cosine_basis(side: int) -> Tensor:
    index = torch.arange(side, dtype=torch.float64)
    basis = torch.cos(math.pi * index[:, None] * (index + 0.5) / side)
    return basis / basis.norm(dim=1, keepdim=True)
