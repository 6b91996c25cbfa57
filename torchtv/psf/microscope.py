"""A fluorescence microscope's psf, by scalar diffraction (Gibson and Lanni 1992).

All lengths are in one unit; the defaults are in micrometres.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torchtv._base.tensors import abs2, as_finite, whole
from torchtv.operators import Blur
from torchtv.psf.arguments import MAX_SIZE, checked_length

Number = float | Tensor
Numbers = Number | Sequence[float]
Centre = Literal["paraxial", "peak"]

_AIRY = 0.61  # the first dark ring's radius, in wavelengths over the aperture
_STEPS_A_RING = 40  # of the table along the radius
_MOST_VOXELS, _MOST_RINGS = 2**28, 1000


def widefield(
    shape: Sequence[int],
    spacing: Numbers,
    na: Number = 1.4,
    wavelength: Numbers = 0.52,
    immersion: Number = 1.515,
    *,
    sample: Number | None = None,
    depth: Number = 0.0,
    centre: Centre = "paraxial",
) -> Tensor:
    """The psf of a widefield microscope, averaged over each camera pixel.

    Args:
        shape: (z, y, x), or (y, x) for the plane of focus. Later slices are focused deeper.
        spacing: The voxel's size in the sample, along the same axes.
        na: The objective's numerical aperture.
        wavelength: The emitted light's, in vacuum. Several give a `(C, *shape)` psf.
        immersion: The refractive index between lens and coverslip: 1 for air, 1.333 for water.
        sample: The sample's refractive index; by default that of `immersion`.
        depth: How far under the coverslip the point lies. Where the two indices differ, depth
            brings spherical aberration.
        centre: What the middle slice is under that aberration: the `"paraxial"` focus, or the
            `"peak"`. To deconvolve, take the peak, or the result moves along z.

    Examples:
        >>> import torchtv
        >>> torchtv.psf.widefield((9, 15, 15), (0.2, 0.1, 0.1), na=1.4, wavelength=0.52).shape
        torch.Size([9, 15, 15])
    """
    lens = _Lens.of(shape, spacing, na, immersion, sample, depth, wavelength)
    colours = _wavelengths(wavelength, "wavelength", lens)
    kernels = [
        lens.centred(partial(_widefield, colour, colours), colour, centre)
        for colour in colours.flatten()
    ]
    return torch.stack(kernels).reshape(*colours.shape, *shape)


def confocal(
    shape: Sequence[int],
    spacing: Numbers,
    na: Number = 1.4,
    wavelength: Numbers = 0.52,
    excitation: Numbers = 0.488,
    pinhole: Number = 1.0,
    immersion: Number = 1.515,
    *,
    sample: Number | None = None,
    depth: Number = 0.0,
    centre: Centre = "paraxial",
) -> Tensor:
    """The psf of a confocal microscope: the laser's spot, times the light that passes the pinhole.

    Args:
        shape, spacing, na, wavelength, immersion, sample, depth, centre: As for `widefield`.
        excitation: The laser's wavelength, or one for each channel.
        pinhole: Its diameter in Airy units, of 1.22 `wavelength` / `na`.
    """
    lens = _Lens.of(shape, spacing, na, immersion, sample, depth, wavelength, excitation, pinhole)
    colours = _wavelengths(wavelength, "wavelength", lens)
    lasers = _wavelengths(excitation, "excitation", lens)
    if 1 not in (colours.numel(), lasers.numel()) and colours.shape != lasers.shape:
        raise ValueError(f"excitation has {len(lasers)} values, but wavelength {len(colours)}")
    colours, lasers = torch.broadcast_tensors(colours, lasers)
    if (opening := checked_length(pinhole, "pinhole").to(lens.na)) > 20:
        raise ValueError(f"pinhole is in Airy units, and at most 20, not {float(opening):g}")
    kernels = [
        lens.centred(partial(_confocal, colour, laser, lasers, opening), colour, centre)
        for colour, laser in zip(colours.flatten(), lasers.flatten(), strict=True)
    ]
    return torch.stack(kernels).reshape(*colours.shape, *shape)


def spread(na: float, wavelength: float, immersion: float, sample: float, depth: float) -> float:
    """How far spherical aberration moves the peak from the paraxial focus, and so smears it."""
    lens = _Lens.of((1, 1, 1), wavelength / na / 4, na, immersion, sample, depth)
    colour = _wavelengths(wavelength, "wavelength", lens)
    return abs(float(lens.peak(partial(_widefield, colour, colour), colour)))


def _widefield(colour: Tensor, colours: Tensor, lens: "_Lens") -> Tensor:
    fine = lens.oversampling(colours)
    return lens.binned(lens.intensity(colour, fine), fine)


def _confocal(
    colour: Tensor, laser: Tensor, lasers: Tensor, opening: Tensor, lens: "_Lens"
) -> Tensor:
    fine = lens.oversampling(lasers / 2)
    radius, steps = opening * _AIRY * colour / lens.na, lens.spacing[1:] / fine
    margins = (radius / steps).ceil().long().tolist()
    rows, columns = (_centred(2 * n + 1, s) for n, s in zip(margins, steps, strict=True))
    edge = (radius - _distance(rows, columns)) / steps.mean()
    hole = Blur((edge + 0.5).clamp(0, 1), "valid")
    seen = hole(lens.intensity(colour, fine, margins)).relu()
    return lens.binned(seen * lens.intensity(laser, fine), fine)


@dataclass(frozen=True)
class _Lens:
    """The optics and the grid, checked, with three axes, and in one type on one device."""

    shape: tuple[int, ...]
    spacing: Tensor
    na: Tensor
    immersion: Tensor
    sample: Tensor
    depth: Tensor
    focus: Tensor | float = 0.0  # of the middle slice, from the paraxial one

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        spacing: Numbers,
        na: Number,
        immersion: Number,
        sample: Number | None,
        depth: Number,
        *others: Numbers,
    ) -> "_Lens":
        given = (na, immersion, sample, depth, *others, spacing)
        like = next((v for v in given if isinstance(v, Tensor) and v.is_floating_point()), None)
        like = torch.empty(0) if like is None else like
        sides = tuple(whole(side, "each side of shape") for side in shape)
        if len(sides) not in (2, 3) or max(sides) > MAX_SIZE or math.prod(sides) > _MOST_VOXELS:
            raise ValueError(f"shape must be (z, y, x) or (y, x), and not huge, but is {shape}")
        steps = as_finite(spacing, "spacing").to(like).flatten()
        if len(steps) not in (1, len(sides)) or not (steps > 0).all():
            raise ValueError(f"spacing must be one or {len(sides)} positive numbers, not {spacing}")
        steps = steps.expand(len(sides))
        steps = torch.cat([steps[: 3 - len(sides)], steps])
        named = {
            "na": na,
            "immersion": immersion,
            "sample": immersion if sample is None else sample,
        }
        aperture, outer, inner = (checked_length(v, name).to(like) for name, v in named.items())
        if not 0 < aperture < outer:
            raise ValueError(
                f"na must lie between 0 and the immersion's index of {float(outer):g}, "
                f"but is {float(aperture):g}"
            )
        if inner < 1:
            raise ValueError(f"sample is a refractive index, from 1 up, not {float(inner):g}")
        below = checked_length(depth, "depth").to(like)
        return cls((1, *sides)[-3:], steps, aperture, outer, inner, below)

    def centred(
        self, model: Callable[["_Lens"], Tensor], wavelength: Tensor, centre: str
    ) -> Tensor:
        """A model's kernel, with this `centre` in its middle slice."""
        if centre not in ("paraxial", "peak"):
            raise ValueError(f"centre must be 'paraxial' or 'peak', not {centre!r}")
        return model(
            replace(self, focus=self.peak(model, wavelength)) if centre == "peak" else self
        )

    def peak(self, model: Callable[["_Lens"], Tensor], wavelength: Tensor) -> Tensor:
        """Where along the axis a model is brightest, from the paraxial focus."""
        step = (
            wavelength * self.immersion / self.na**2 / 6
        ).detach()  # a tenth of the peak's width
        most = 2 * self.depth * (self.immersion / self.sample - 1).abs()
        if most == 0:
            return torch.zeros_like(step)
        reach, spacing = (
            math.ceil((most / step).item()) + 2,
            torch.cat([step[None], self.spacing[1:]]),
        )
        axis = model(replace(self, shape=(2 * reach + 1, 1, 1), spacing=spacing)).flatten()
        at = int(axis[1:-1].argmax()) + 1
        before, top, after = axis[at - 1 : at + 2]
        return step * (at - reach + (after - before) / (2 * (2 * top - before - after)))

    def oversampling(self, wavelengths: Tensor) -> int:
        """An odd number of samples across each pixel, enough to integrate the rings."""
        rings = (self.spacing[1:].amax() * self.na / wavelengths.amin()).item()
        most = math.sqrt(_MOST_VOXELS / 4 / math.prod(self.shape))
        return 2 * int(min(max(4 * rings, 1), 7, most / 2)) + 1

    def intensity(self, wavelength: Tensor, fine: int, margins: Sequence[int] = (0, 0)) -> Tensor:
        """The image of a point, on `fine` times the pixels and with `margins` more at each edge."""
        axes = zip(self.shape[1:], margins, self.spacing[1:] / fine, strict=True)
        rows, columns = (
            step
            * (torch.arange(side * fine + 2 * more).to(step) - side // 2 * fine - fine // 2 - more)
            for side, more, step in axes
        )
        distance = _distance(rows, columns)
        step = (_AIRY * wavelength / self.na / _STEPS_A_RING).item()
        radii = step * torch.arange(int(distance.detach().amax() / step) + 2).to(distance)
        table = self._profiles(wavelength, radii)
        below = (distance.detach() / step).long().clamp_max(len(radii) - 2)
        return table[:, below].lerp(table[:, below + 1], distance / step - below)

    def binned(self, intensity: Tensor, fine: int) -> Tensor:
        pixels = torch.nn.functional.avg_pool2d(intensity, fine)
        return pixels / pixels.sum()

    def _profiles(self, wavelength: Tensor, radii: Tensor) -> Tensor:
        """`(z, radii)`: |∫ J₀(k r v) exp(i k path(v, z)) v dv|², for v = n sin θ up to `na`."""
        wavenumber = 2 * math.pi / wavelength
        focus = self.focus + _centred(self.shape[0], self.spacing[0])
        reach = radii[-1] + focus.abs().amax() + self.depth
        count = 32 + math.ceil((wavenumber * self.na * reach).item() / 1.5)
        nodes, weights = (radii.new_tensor(v) for v in np.polynomial.legendre.leggauss(count))
        angles = (nodes + 1) / 2 * torch.asin(self.na / self.immersion)
        lateral, axial = self.immersion * angles.sin(), self.immersion * angles.cos()
        inside = self.sample.square() - lateral.square()  # negative for a wave that dies out
        root = (inside.abs() + 1e-9).sqrt()
        path = self.depth * (root * (inside > 0) - axial * self.immersion / self.sample)
        phase = wavenumber * (path - focus[:, None] * axial)
        amplitude = (
            weights * lateral * axial * (-wavenumber * self.depth * root * (inside < 0)).exp()
        )
        rings = _Bessel.apply(wavenumber * lateral[:, None] * radii) * amplitude[:, None]
        return abs2(phase.cos() @ rings) + abs2(phase.sin() @ rings)


class _Bessel(torch.autograd.Function):
    """J₀, with the derivative that torch's own lacks."""

    @staticmethod
    def forward(ctx: FunctionCtx, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return torch.special.bessel_j0(x)

    @staticmethod
    def backward(ctx: FunctionCtx, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return -gradient * torch.special.bessel_j1(ctx.saved_tensors[0])  # type: ignore[attr-defined]


def _wavelengths(value: Numbers, name: str, lens: _Lens) -> Tensor:
    values = as_finite(value, name).to(lens.na)
    if values.ndim > 1 or values.numel() == 0 or not (values > 0).all():
        raise ValueError(f"{name} must be a positive number, or one for each channel, not {value}")
    extent = (lens.spacing * lens.spacing.new_tensor(lens.shape)).amax() / 2 + lens.depth
    pixels = values.amax() / lens.na / lens.spacing[-1]
    if extent * lens.na / values.amin() > _MOST_RINGS or pixels > 300:
        raise ValueError(
            f"{name} of {values.tolist()} does not suit a spacing of {lens.spacing[-1].item():g}: "
            "give all lengths in one unit, such as 0.52 and 0.1 micrometres"
        )
    return values


def _centred(count: int, step: Tensor) -> Tensor:
    return step * (torch.arange(count).to(step) - count // 2)


def _distance(rows: Tensor, columns: Tensor) -> Tensor:
    squares = rows[:, None].square() + columns.square()
    return squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt()
