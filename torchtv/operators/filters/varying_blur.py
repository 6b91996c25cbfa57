"""Blur that changes across the image."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchtv._base.tensors import abs2, as_finite, one_of, real_dtype
from torchtv.operators.base import Operator, check_axes, check_broadcast
from torchtv.operators.filters.blur import BOUNDARIES, Blur
from torchtv.operators.lanczos import scaled_to_bound
from torchtv.operators.padding import fold, pad
from torchtv.typing import ArrayLike

_SHIFT_PER_CELL = 0.5  # pixels; psfs that lie further apart blend into a wider one
_MOST_SHIFT = 16
_SPECTRUM_FLOOR = 0.01


class VaryingBlur(Operator, batched=True):
    """Convolution in which each output pixel has its own psf, interpolated from a grid of them.

    The grid's nodes are evenly spaced, with the outer ones on the output's corner pixels, and the
    interpolation is bilinear. It costs about four plain blurs, however many nodes there are.
    `deblur` and `demosaic` take it as `psf=`, normalise each kernel and apply their own boundary.

    Args:
        psfs: `(rows, columns, h, w)`, `(rows, columns, C, h, w)` or `(rows, columns, B, C, h, w)`,
            each as for `Blur`.
        boundary: As for `Blur`.
    """

    def __init__(self, psfs: ArrayLike, boundary: str = "periodic") -> None:
        super().__init__()
        psfs = as_finite(psfs, "psfs")
        if not 4 <= psfs.ndim <= 6:
            raise ValueError(
                f"psfs must be (rows, columns, h, w) or (rows, columns, C, h, w), not "
                f"{tuple(psfs.shape)}; `Blur` takes one psf for the whole image"
            )
        self.patchwise = Blur(psfs, "valid")
        self.boundary = one_of(boundary, BOUNDARIES, "boundary")

    @classmethod
    def lateral_aberration(
        cls,
        shape: Sequence[int],
        magnifications: ArrayLike,
        psf: ArrayLike | None = None,
        boundary: str = "reflect",
    ) -> Self:
        """A lens that magnifies each channel differently about the centre of an `(H, W)` image.

        `magnifications` has a number near 1 for each channel, and gradients reach it. A `psf`,
        `(h, w)` or `(C, h, w)`, is the blur that the lens has everywhere besides.
        """
        scales = as_finite(magnifications, "magnifications")
        if len(shape) != 2 or min(shape) < 1:
            raise ValueError(f"shape must be the image's (H, W), not {tuple(shape)}")
        if scales.ndim != 1 or len(scales) == 0 or not (scales > 0).all():
            raise ValueError("magnifications needs one positive number for each channel")
        down, across = (_shifting_kernels(length, 1 - 1 / scales) for length in shape)
        psfs = down[:, None, :, :, None] * across[None, :, :, None, :]
        if psf is not None:
            blur = Blur(psf, "zero")
            psfs = blur(pad(psfs, [(after, after) for _, after in blur.margins], "zero"))
        return cls(psfs, boundary)

    @property
    def psfs(self) -> Tensor:
        return self.patchwise.psf

    @property
    def margins(self) -> list[tuple[int, int]]:
        """How far an output pixel reaches before and after itself, on each axis."""
        return self.patchwise.margins

    def _tensors(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.patchwise._tensors(x)

    def apply_forward(self, x: Tensor, psfs: Tensor) -> Tensor:
        self.check(x)
        x = self._extend(x)
        size = [n - sum(margin) for n, margin in zip(x.shape[-2:], self.margins, strict=True)]
        if min(size) < 1:
            raise ValueError(f"psfs {tuple(psfs.shape)} leave no valid pixel of {tuple(x.shape)}")
        inner, outer = self._patches(size, x)
        return inner.join(self.patchwise.apply_forward(outer.cut(x), psfs))

    def apply_adjoint(self, y: Tensor, psfs: Tensor) -> Tensor:
        self.check(y)
        inner, outer = self._patches(y.shape[-2:], y)
        x = outer.join(self.patchwise.apply_adjoint(inner.cut(y), psfs))
        return x if self.boundary == "valid" else fold(x, self.margins, self.boundary)

    def held_gradients(self, x: Tensor, y: Tensor, psfs: Tensor) -> tuple[Tensor]:
        inner, outer = self._patches(y.shape[-2:], y)
        return self.patchwise.held_gradients(outer.cut(self._extend(x)), inner.cut(y), psfs)

    def squared_norm(self, x: Tensor) -> Tensor:
        # Schur's test: the largest row sum times the largest column sum.
        magnitudes = VaryingBlur(self._tensors(x)[0].abs(), self.boundary)
        rows = magnitudes(torch.ones_like(x.real))
        return rows.amax() * magnitudes.adjoint(torch.ones_like(rows)).amax()

    def spectrum(self, x: Tensor, grid: tuple[int, ...]) -> Tensor:
        if len(grid) != 2:
            return self.squared_norm(x)
        psfs = self._tensors(x)[0].detach()

        # The envelope of the nodes' spectra is nearly a bound, and Lanczos finds by how much not.
        def envelope() -> Tensor:
            power = x.real.new_zeros(())
            for psf in psfs.flatten(0, 1):
                power = torch.maximum(power, abs2(Blur(psf).transfer(x, grid)))
            power = power + _SPECTRUM_FLOOR * power.amax().clamp_min(1e-30)
            return scaled_to_bound(self.normal, power, x, grid)

        return self._memo.get("spectrum", (x.shape, x.dtype, grid), [psfs], envelope)

    def check(self, x: Tensor) -> None:
        """Refuse an input whose channels or batch do not match the psfs."""
        check_axes("VaryingBlur", x, 2)
        check_broadcast("psfs: each node's leading shape", self.psfs.shape[2:-2], x.shape[:-2])

    def _extend(self, x: Tensor) -> Tensor:
        return x if self.boundary == "valid" else pad(x, self.margins, self.boundary)

    def _patches(self, size: Sequence[int], like: Tensor) -> tuple["_Patches", "_Patches"]:
        """The output pixels that each node has a share in, and the input pixels that they need."""
        pairs = zip(size, self.psfs.shape[:2], strict=True)
        inner = [_hats(length, count, like) for length, count in pairs]
        outer = [
            _Runs(run.starts, run.length + sum(margin), run.total + sum(margin), None)
            for run, margin in zip(inner, self.margins, strict=True)
        ]
        return _Patches(inner, self.psfs.ndim), _Patches(outer, self.psfs.ndim)


class _Runs(NamedTuple):
    """For each node, `length` consecutive pixels of an axis of `total`, with their weights."""

    starts: list[int]
    length: int
    total: int
    weights: Tensor | None


def _hats(total: int, count: int, like: Tensor) -> _Runs:
    """The weights of linear interpolation between `count` nodes that span `total` pixels."""
    if count == 1:
        return _Runs([0], total, total, None)
    nodes = torch.arange(count, dtype=real_dtype(like), device=like.device)[:, None]
    if total == 1:  # the one pixel lies at the grid's centre
        return _Runs([0] * count, 1, 1, (1 - (nodes - (count - 1) / 2).abs()).clamp_min(0))
    gap = (total - 1) / (count - 1)
    length = min(math.ceil(2 * gap) + 1, total)
    starts = [min(max(math.ceil((node - 1) * gap), 0), total - length) for node in range(count)]
    pixels = torch.arange(total, dtype=nodes.dtype, device=like.device)
    runs = torch.stack([pixels[start : start + length] for start in starts])
    return _Runs(starts, length, total, (1 - (runs / gap - nodes).abs()).clamp_min(0))


class _Patches(NamedTuple):
    """Overlapping weighted patches, on the axes that line up with psfs of `ndim` axes."""

    runs: list[_Runs]
    ndim: int

    def cut(self, x: Tensor) -> Tensor:
        for axis, (starts, length, _, weights) in zip((-2, -1), self.runs, strict=True):
            parts = [x.narrow(axis, start, length) for start in starts]
            if weights is not None:
                parts = [_weigh(p, w, axis) for p, w in zip(parts, weights, strict=True)]
            x = torch.stack(parts, 1 - self.ndim)
        return x

    def join(self, x: Tensor) -> Tensor:
        """The adjoint of `cut`."""
        for axis, (starts, length, total, weights) in zip((-1, -2), self.runs[::-1], strict=True):
            parts = x.unbind(1 - self.ndim)
            shape = list(parts[0].shape)
            shape[axis] = total
            x = x.new_zeros(shape)
            for node, (start, part) in enumerate(zip(starts, parts, strict=True)):
                part = part if weights is None else _weigh(part, weights[node], axis)
                x.narrow(axis, start, length).add_(part)
        return x


def _weigh(x: Tensor, weights: Tensor, axis: int) -> Tensor:
    return x * (weights if axis == -1 else weights[:, None])


def _shifting_kernels(length: int, slopes: Tensor) -> Tensor:
    """`(nodes, C, taps)`: Keys' cubic, shifted by `slopes` times the distance from the centre."""
    radius = (length - 1) / 2
    most = float(slopes.detach().abs().max()) * radius
    if most > _MOST_SHIFT:
        raise ValueError(
            f"magnifications shift the edges by {most:.0f} pixels, past the limit of "
            f"{_MOST_SHIFT}; they are factors near 1, such as 1.002"
        )
    count, reach = math.floor(2 * most / _SHIFT_PER_CELL) + 2, math.floor(most) + 2
    shifts = torch.linspace(-radius, radius, count).to(slopes)[:, None] * slopes
    t = (torch.arange(-reach, reach + 1).to(slopes) - shifts[..., None]).abs()
    near, far = (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2
    return torch.where(t < 1, near, torch.where(t < 2, far, 0))
