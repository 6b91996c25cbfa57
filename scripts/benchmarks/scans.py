"""Operators whose measurements are no image, simulated and real."""

import math
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor

from torchtv.operators import NUFFT, Linear, Operator, Radon
from torchtv.solvers.parts.linear_solve import conjugate_gradients


def radon(side: int, views: int) -> Operator:
    """Parallel projections over half a turn, which take in the image's corners."""
    return Radon(np.arange(views) * math.pi / views, (side, side), 2 * math.ceil(0.71 * side) + 2)


def coils(side: int, count: int) -> Tensor:
    """Smooth complex maps of coils on a ring, whose squares sum to one."""
    rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij")
    angles = (torch.arange(count) * 2 * math.pi / count)[:, None, None]
    a, b = angles.cos(), angles.sin()
    maps = torch.exp(-((columns - a) ** 2 + (rows - b) ** 2) + 1j * (a * rows + b * columns))
    return maps / maps.abs().square().sum(0).sqrt()


def cartesian(side: int, count: int, acceleration: int, *, random: bool = False) -> Operator:
    """The centre of k-space and a share of the other lines, with zeros for the rest."""
    maps, draw = coils(side, count), torch.rand(side, generator=torch.Generator().manual_seed(0))
    lines = draw < 1 / acceleration if random else torch.arange(side) % acceleration == 0
    lines = lines | (torch.fft.fftfreq(side).abs() < 0.06)
    return Linear(
        lambda u: lines * torch.fft.fft2(maps * u, norm="ortho"),
        lambda k: (maps.conj() * torch.fft.ifft2(lines * k, norm="ortho")).sum(1, keepdim=True),
    )


def cg_sense(data: Tensor, operator: Operator, steps: int = 30) -> Tensor:
    return conjugate_gradients(operator.normal, operator.H(data), steps=steps, rtol=0).x


def spiral(folder: Path, side: int = 128, every: int = 3) -> tuple[Tensor, Operator, Tensor]:
    """The real scan's data and operator for `every` few arms, and the image from all sixty."""
    scan = scipy.io.loadmat(folder / "mri" / "spiral.mat")
    k = torch.tensor(scan["k"] * 384 / side, dtype=torch.complex64)
    inside = k.abs().amax(1) <= 0.5
    k, density = k[inside], torch.tensor(scan["w"]).float()[inside]
    data = torch.tensor(scan["data"], dtype=torch.complex64)[inside].permute(2, 0, 1)[None]
    omega = 2 * math.pi * torch.stack([k.real, k.imag])
    smooth = density * torch.exp(-((k.abs() * side / 12) ** 2))
    maps = NUFFT(omega.flatten(1), (side, side)).H((smooth * data).flatten(2))[0]
    maps = maps / maps.abs().square().sum(0).sqrt()
    reference = cg_sense(data.flatten(2), NUFFT(omega.flatten(1), (side, side), maps))
    operator = NUFFT(omega[..., ::every].flatten(1), (side, side), maps)
    return data[..., ::every].flatten(2), operator, reference
