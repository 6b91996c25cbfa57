"""Small patches of an image, and the energy of each at every frequency."""

import math
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

MOST_PATCHES = 2500
SIDES = {1: 32, 2: 8}  # by the number of axes; 4 for more


def cut_patches(
    rows: Tensor, side: int | None = None, most: int = MOST_PATCHES
) -> tuple[Tensor, tuple[int, ...]]:
    """Cut `(rows, *size)` into evenly spread `(rows, patches, samples)`; also give their shape.

    Patches overlap by half in a small image and leave gaps in a large one.
    """
    size = [length for length in rows.shape[1:] if length > 1] or [1]
    shape = tuple(min(length, side or SIDES.get(len(size), 4)) for length in size)
    steps = [max(width // 2, 1) for width in shape]

    def counts() -> list[int]:
        return [(n - k) // step + 1 for n, k, step in zip(size, shape, steps, strict=True)]

    while math.prod(found := counts()) > most:
        axis = found.index(max(found))
        steps[axis] += max(steps[axis] // 8, 1)
    patches = rows.reshape(len(rows), *size)
    for axis, (width, step) in enumerate(zip(shape, steps, strict=True)):
        patches = patches.unfold(axis + 1, width, step)
    return patches.reshape(len(rows), -1, math.prod(shape)), shape


@dataclass(frozen=True, eq=False)
class Frequencies:
    """The cosine transform of one shape of patch, without its constant term."""

    basis: Tensor
    """`(frequencies, samples)`, orthonormal."""

    cosines: Tensor
    """`(frequencies, axes)`: the cosine of each frequency along each axis."""

    pitch: Tensor
    """The eigenvalue of −Δ at each frequency, from 0 (flat) to 1 (a checkerboard)."""

    bands: Tensor
    """`(2, frequencies)`: weights that average over the coarse half, and over the finest third."""

    halves: Tensor
    """`(2, frequencies)`: 1 where turning the patch about keeps a sign, then where it flips it."""


@lru_cache(maxsize=16)
def frequencies(shape: tuple[int, ...], device: torch.device) -> Frequencies:
    orders = np.indices(shape).reshape(len(shape), -1).T[1:]
    basis = reduce(np.kron, map(cosine_basis, shape))[1:]
    cosines = np.cos(np.pi * orders / shape)
    pitch = (1 - cosines).mean(1) / 2
    ranks = np.sort(pitch) - 1e-4  # so that equal pitches stay together
    bands = np.stack([pitch < ranks[len(ranks) // 2], pitch > ranks[2 * len(ranks) // 3]])
    halves = orders.sum(1) % 2 == [[0], [1]]
    tables = basis, cosines, pitch, bands / bands.sum(1, keepdims=True).clip(1), halves
    return Frequencies(*(torch.tensor(t, dtype=torch.float32, device=device) for t in tables))


def cosine_basis(side: int) -> np.ndarray:
    index = np.arange(side)
    basis = np.cos(np.pi * index[:, None] * (index + 0.5) / side)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


@dataclass(frozen=True)
class Spectra:
    """Patches by their mean and their cosine transform."""

    frequencies: Frequencies

    mean: Tensor
    """`(rows, patches)`."""

    energy: Tensor
    """`(rows, frequencies, patches)`: white noise puts its variance at every frequency."""

    @classmethod
    def of(cls, patches: Tensor, shape: tuple[int, ...]) -> "Spectra":
        table, mean = frequencies(shape, patches.device), patches.mean(2)
        basis = table.basis.expand(len(patches), -1, -1)
        return cls(table, mean, basis.bmm((patches - mean[..., None]).mT).square_())

    def bands(self, power: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each patch's mean energy at coarse and at fine frequencies, over `(rows, ·)` powers."""
        bands = self.frequencies.bands.expand(len(self.energy), -1, -1)
        means = (bands if power is None else bands / power[:, None]).bmm(self.energy)
        return means[:, 0], means[:, 1]
