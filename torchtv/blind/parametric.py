"""Defocus, straight motion and Gaussian blur: the sizes that best explain the spectrum."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchtv import psf
from torchtv.blind import taps
from torchtv.blind.likelihood import Periodogram
from torchtv.operators.grid import grid_ifft

T = TypeVar("T")
Shift = tuple[float, float]


def fit_disk(spectrum: Periodogram, reach: int) -> Tensor:
    radius = _best(spectrum, psf.disk, _geometric_range(1.0, reach, 1.07))
    nearby = _geometric_range(radius / 1.05, min(radius * 1.05, reach))
    return psf.disk(_best(spectrum, psf.disk, nearby))


def fit_gaussian(spectrum: Periodogram, reach: int) -> Tensor:
    def kernel(width: float) -> Tensor:
        return psf.gaussian(width, 2 * min(math.ceil(4 * width), reach) + 1)

    width = _best(spectrum, kernel, _geometric_range(0.3, reach / 3, 1.3))
    return kernel(_best(spectrum, kernel, _geometric_range(width / 1.2, width * 1.2, 1.06)))


def fit_motion(spectrum: Periodogram, reach: int, smooth: Tensor, guess: Tensor | None) -> Tensor:
    """Start from the cepstrum under the `smooth` kernel, and from a free-form `guess`."""

    def kernel(shift: Shift) -> Tensor:
        return streak(shift, 2 * reach)

    starts = cepstral_shifts(spectrum, smooth, 2 * reach) + (
        [] if guess is None else [_equivalent_motion(guess)]
    )
    row, column = _best(spectrum, kernel, starts)
    for step in (1.0, 0.5, 0.25):
        around = [(row + step * i, column + step * j) for i in (0, -1, 1) for j in (0, -1, 1)]
        row, column = _best(spectrum, kernel, around)
    return kernel((row, column))


def streak(shift: Shift, longest: float = math.inf) -> Tensor:
    """The kernel of a steady motion by (rows, columns)."""
    length = min(max(math.hypot(*shift), 0.5), longest)
    return psf.motion(length, math.degrees(math.atan2(-shift[0], shift[1])))


def _best(spectrum: Periodogram, kernel: Callable[[T], Tensor], tried: Sequence[T]) -> T:
    misfits = spectrum.fit([kernel(value) for value in tried]).misfit
    return tried[int(misfits.nan_to_num(math.inf).argmin())]


def _geometric_range(low: float, high: float, ratio: float = 1.012) -> list[float]:
    return [low * ratio**k for k in range(max(math.floor(math.log(high / low, ratio)), 0) + 1)]


def cepstral_shifts(spectrum: Periodogram, smooth: Tensor, longest: int) -> list[Shift]:
    """The deepest minima of the cepstrum: a linear motion has one at the shift between its ends."""
    scene, noise = spectrum.model(smooth)
    signal = scene * taps.transfer(smooth.to(scene), spectrum.grid).abs().square()
    ripple = (spectrum.power / (signal + noise)).log() + 0.577  # less the mean of a noise's log
    cepstrum = grid_ifft(ripple * signal / (signal + noise) + 0j, spectrum.grid, scene)
    reach = min(longest, min(spectrum.grid) // 2 - 1)
    half = cepstrum.roll(reach, 1)[: reach + 1, : 2 * reach + 1]
    places = torch.topk(half.flatten(), 8, largest=False).indices.tolist()
    return [(place // half.shape[1], place % half.shape[1] - reach) for place in places]


def _equivalent_motion(kernel: Tensor) -> Shift:
    """The linear motion whose covariance is as anisotropic as this kernel's."""
    (down, mixed), (_, across) = taps.covariance(kernel).tolist()
    length = math.sqrt(12 * math.hypot(down - across, 2 * mixed))
    angle = math.atan2(2 * mixed, across - down) / 2
    return length * math.sin(angle), length * math.cos(angle)
