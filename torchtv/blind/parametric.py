"""Defocus, straight motion and Gaussian blur: the sizes that best explain the spectrum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from torchtv.blind import taps
from torchtv.blind.likelihood import Periodogram
from torchtv.operators.grid import grid_ifft
from torchtv.psf import shapes

Shift = tuple[float, float]

_MINIMA = 10


class Candidate(NamedTuple):
    """A kernel, and the `psf` argument that gives it: its kind, with its sizes if it has any."""

    psf: str
    kernel: Tensor

    @property
    def kind(self) -> str:
        return self.psf.partition(":")[0]


def fit_shapes(spectrum: Periodogram, reach: int, shakes: list[Tensor]) -> list[Candidate]:
    """No blur, a Gaussian, a disk, and a straight streak, which may start from the `shakes`."""
    smooth = _fitted(spectrum, "gaussian", 0.3, reach / 3, 1.3)
    shifts = _cepstral_shifts(spectrum, smooth.kernel, 2 * reach)
    shifts += map(_equivalent_motion, shakes)
    found = [Candidate("none", torch.ones(1, 1)), smooth, _fitted(spectrum, "disk", 1, reach, 1.07)]
    found.append(_fitted_motion(spectrum, shifts, 2 * reach))
    return [Candidate(name, taps.within(k.to(spectrum.power), reach)) for name, k in found]


def _fitted(spectrum: Periodogram, kind: str, least: float, most: float, ratio: float) -> Candidate:
    """The best size in steps of `ratio`, and then in finer ones."""
    count = max(math.floor(math.log(most / least, ratio)), 0) + 1
    size = _best(spectrum, kind, [(least * ratio**k,) for k in range(count)])[0]
    return _named(kind, *_best(spectrum, kind, [(size * ratio ** (k / 6),) for k in range(-3, 4)]))


def _fitted_motion(spectrum: Periodogram, starts: list[Shift], longest: float) -> Candidate:
    polar = [(math.hypot(*own), math.degrees(math.atan2(-own[0], own[1]))) for own in starts]
    length, angle = _best(spectrum, "motion", [(min(max(n, 1), longest), a) for n, a in polar])
    for step in (0.9, 0.4, 0.2):  # by which the streak's end moves, in pixels
        lengths = [min(max(length + i * step, 1), longest) for i in (0, -1, 1)]
        angles = [angle + math.degrees(j * step / length) for j in (0, -1, 1)]
        length, angle = _best(spectrum, "motion", [(n, a) for n in lengths for a in angles])
    return _named("motion", length, angle % 180)


def _named(kind: str, *sizes: float) -> Candidate:
    """The sizes are rounded first, so that the name gives just this kernel."""
    sizes = tuple(round(size, 2 if len(sizes) == 1 else 1) for size in sizes)
    return Candidate(f"{kind}:{','.join(f'{x:g}' for x in sizes)}", getattr(shapes, kind)(*sizes))


def _best(spectrum: Periodogram, kind: str, tried: list[tuple[float, ...]]) -> tuple[float, ...]:
    misfits = spectrum.fit([getattr(shapes, kind)(*sizes) for sizes in tried]).misfit
    return tried[int(misfits.nan_to_num(math.inf).argmin())]


def _cepstral_shifts(spectrum: Periodogram, smooth: Tensor, longest: int) -> list[Shift]:
    """The deepest minima of the cepstrum: a linear motion has one at the shift between its ends."""
    scene, noise = spectrum.model(smooth)
    signal = scene * taps.transfer(smooth.to(scene), spectrum.grid).abs().square()
    ripple = (spectrum.power / (signal + noise)).log() + 0.577  # less the mean of a noise's log
    cepstrum = grid_ifft(ripple * signal / (signal + noise) + 0j, spectrum.grid, scene)
    reach = min(longest, min(spectrum.grid) // 2 - 1)
    half = cepstrum.roll(reach, 1)[: reach + 1, : 2 * reach + 1]
    # Near the origin lie the errors of the model, which would crowd out a long streak.
    half = half * (half <= -max_pool2d(-half[None], 3, 1, 1)[0])
    places = torch.topk(half.flatten(), _MINIMA, largest=False).indices.tolist()
    return [(place // half.shape[1], place % half.shape[1] - reach) for place in places]


def _equivalent_motion(kernel: Tensor) -> Shift:
    """The linear motion whose covariance is as anisotropic as this kernel's."""
    (down, mixed), (_, across) = taps.covariance(kernel).tolist()
    length = math.sqrt(12 * math.hypot(down - across, 2 * mixed))
    angle = math.atan2(2 * mixed, across - down) / 2
    return length * math.sin(angle), length * math.cos(angle)
