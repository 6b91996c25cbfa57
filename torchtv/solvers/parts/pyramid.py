"""A preconditioner whose steps are as wide as the gaps in the data.

It is that of Bramble, Pasciak and Xu (1990): the sum, over grids of 1, 2, 4, ... pixels, of a
Jacobi step on each grid's basis functions. These are quadratic B-splines, smooth enough to bend.
A function that overlaps data has a large diagonal, and one in a gap takes a long step.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchtv._base.devices import MOST_MATRIX_SIDE
from torchtv._base.tensors import abs2, is_fusable, per_image, real_dtype, tiny
from torchtv.operators import Operator
from torchtv.operators.differences.curvature import ThinPlate
from torchtv.operators.grid import embed, window

_PROBED = 3  # levels on which a stencil's energy is measured; above them it follows its order

_BOOST = 4.0  # a coarse level counts in full once the penalty is a quarter of its diagonal
_SQUARE_OVER_SUM = 0.55  # of a quadratic B-spline


@dataclass(frozen=True)
class Pyramid:
    """The inverse diagonal of a quadratic on each grid, finest first.

    `overhang` is how many samples each grid reaches past the finer one. With none, the basis is
    level at the edges, as a mirrored image is; with 2 it holds every plane.
    """

    inverses: tuple[Tensor, ...]
    overhang: int

    @classmethod
    def of(
        cls, mass: Tensor, free: Tensor | None, gains: Sequence[tuple[Tensor, Operator]]
    ) -> "Pyramid":
        """For diag(`mass`) + Σ gain KᴴK, on the samples that are `free`."""
        size, ndim, inverses = mass.shape[2:], mass.ndim - 2, list[Tensor]()
        stencils = [(gain, _energies(K, mass), K.order or 0) for gain, K in gains]
        overhang = 2 if any(isinstance(K, ThinPlate) for _, K in gains) else 0
        if free is not None:  # a basis function that is cut off at a held sample bends there
            cut = sum(2 * gain * energy[0] for gain, energy, _ in stencils)
            mass = mass + (1 - free) * per_image(torch.as_tensor(cut), mass)
        while True:
            level = len(inverses)
            probed, width = min(level, _PROBED - 1), _SQUARE_OVER_SUM * 2**level
            inside = math.prod(min(1, side / width) for side in size)
            data, penalty = mass.abs() * (_SQUARE_OVER_SUM**ndim if level else 1), torch.zeros(())
            for gain, energy, order in stencils:
                growth = inside * 2.0 ** ((level - probed) * (ndim - 2 * order))
                penalty = penalty + per_image(gain * energy[probed] * growth, mass)
            diagonal = (data + penalty).clamp_min(tiny(mass))
            # Where the data term dominates a finer grid, this level would only repeat its step.
            share = (_BOOST * penalty / diagonal).clamp_max(1) if level else data + penalty > 0
            inverses.append((share / diagonal).contiguous())
            if max(mass.shape[2:]) <= 2 * overhang + 1:
                return cls(tuple(inverses), overhang)
            mass = _restrict(mass, overhang)

    def __call__(self, residual: Tensor) -> Tensor:
        if residual.is_complex():
            return torch.complex(self(residual.real), self(residual.imag))
        if residual.ndim == 4 and is_fusable(residual, *self.inverses[:1]):
            return self._fused(residual)
        is_small = max(residual.shape[2:]) <= MOST_MATRIX_SIDE
        if residual.ndim == 4 and not residual.is_cpu and is_small:
            down, across, inverses = self._stacked
            coarse = down.T @ (inverses * (down @ residual @ across.T)) @ across
            return coarse.addcmul_(self.inverses[0], residual)
        residuals = [residual]
        for _ in self.inverses[1:]:
            residuals.append(_restrict(residuals[-1], self.overhang))
        total = self.inverses[-1] * residuals.pop()
        for inverse, own in zip(self.inverses[-2::-1], residuals[::-1], strict=True):
            total = torch.addcmul(_prolong(total, own.shape[2:], self.overhang), inverse, own)
        return total

    @functools.cached_property
    def _stacked(self) -> tuple[Tensor, Tensor, Tensor]:
        """The restrictions to all coarse grids along each axis, and their inverses as blocks."""
        first, matrices = self.inverses[0], []
        for side in first.shape[2:]:
            levels = [torch.eye(side, dtype=first.dtype, device=first.device)[None]]
            for _ in self.inverses[1:]:
                levels.append(_restrict(levels[-1], self.overhang))
            matrices.append(torch.cat(levels, 2)[0, :, side:].T.contiguous())
        blocks = first.new_zeros(*first.shape[:2], *(len(matrix) for matrix in matrices))
        corner = np.zeros(2, int)
        for inverse in self.inverses[1:]:
            window(blocks, corner.tolist(), inverse.shape[2:]).copy_(inverse)
            corner += inverse.shape[2:]
        return matrices[0], matrices[1], blocks

    def _fused(self, residual: Tensor) -> Tensor:
        from torchtv.kernels import pyramid

        inverses = [inverse.detach().flatten(0, 1).numpy() for inverse in self.inverses]
        residuals = [residual.detach().contiguous().flatten(0, 1).numpy()]
        for inverse in inverses[1:]:
            residuals.append(np.empty_like(inverse))
            pyramid.restrict(residuals[-1], residuals[-2], self.overhang)
        total = inverses.pop() * residuals.pop()
        for inverse, own in zip(inverses[::-1], residuals[::-1], strict=True):
            coarse, total = total, np.empty_like(own)
            pyramid.prolong(total, coarse, inverse, own, self.overhang)
        return torch.from_numpy(total).view(residual.shape)


def _energies(stencil: Operator, like: Tensor) -> Tensor:
    """‖K φ‖² for a basis function φ of each of the finest grids."""
    basis = _basis(like.ndim - 2).to(like.device, real_dtype(like))
    return abs2(stencil(basis)).flatten(1).sum(1)


@functools.cache
def _profiles() -> np.ndarray:
    profiles, taps = np.zeros((_PROBED, 2 ** (_PROBED + 1))), np.ones(1)
    for profile in profiles:
        profile[3 : 3 + len(taps)] = taps
        taps = np.convolve(np.kron(taps, [1, 0])[:-1], [0.25, 0.75, 0.75, 0.25])
    return profiles


def _basis(ndim: int) -> Tensor:
    outer = [functools.reduce(np.multiply.outer, [profile] * ndim) for profile in _profiles()]
    return torch.from_numpy(np.stack(outer).astype(np.float32))[:, None]


def _prolong(x: Tensor, size: Sequence[int], overhang: int) -> Tensor:
    mode = ("linear", "bilinear", "trilinear")[len(size) - 1]
    finer = functional.interpolate(x, scale_factor=2, mode=mode)
    return window(finer, [overhang] * len(size), size)


def _restrict(x: Tensor, overhang: int) -> Tensor:
    """The adjoint of `_prolong`."""
    size = [side + side % 2 + 2 * overhang for side in x.shape[2:]]
    x = embed(x, [overhang] * len(size), size)
    for axis in range(2, x.ndim):
        even, odd = x.unflatten(axis, (-1, 2)).unbind(axis + 1)
        last = even.shape[axis] - 1
        before = torch.cat([even.narrow(axis, 0, 1), odd.narrow(axis, 0, last)], axis)
        before.narrow(axis, 0, last).add_(even.narrow(axis, 1, last))
        before.narrow(axis, last, 1).add_(odd.narrow(axis, last, 1))
        x = before.add_(even + odd, alpha=3)
    return x * 0.25 ** len(size)
