"""A frame at ever coarser scales, and the search for first guesses at its motion."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchtv._base.tensors import tiny
from torchtv.frames import filters
from torchtv.frames.burst import Frame
from torchtv.frames.motion import IDENTITY, Lookup, to_pixels
from torchtv.operators.grid import fast_size
from torchtv.operators.samplers.warp import pixel_grid, project

_COARSEST, _LEAST_SIDE = 56**2, 16
_BORDER = 2  # pixels, where smoothing has read past the edge
_ANGLES, _SCALES = 48, (0.71, 0.84, 1.0, 1.19, 1.41)


@dataclass(frozen=True)
class Level:
    """Smoothed values, stacked on 1 where they are known. Aliased detail moves the wrong way."""

    planes: Tensor
    to_pixels: Tensor

    @functools.cached_property
    def lookup(self) -> Lookup:
        stack = torch.cat([self.planes[:1], filters.slopes_of(self.planes[0]), self.planes[1:]])

        def at(points: Tensor) -> Tensor:
            found = filters.looked_up(stack, points)
            return torch.cat([found[:3], (found[3:] > 0.99).to(found)])

        return Lookup(at, self.to_pixels)

    @functools.cached_property
    def detail(self) -> Tensor:
        """The band that correlation matches, with its contrast evened out."""
        band = (self.planes[0] - filters.box_mean(self.planes[0], 4)) * self.planes[1]
        power = filters.box_mean(band.square(), 2)
        return band / (power + power.mean() + tiny(band)).sqrt()


def levels_of(frame: Frame, most: int | None = None) -> list[Level]:
    """From the finest to the coarsest."""
    grey, shape = frame.picture.mean(0), frame.picture.shape[1:]
    # Hot pixels stay where they are, whatever the scene does.
    around = filters.neighbours(grey)
    grey = grey.clamp(*(functools.reduce(pick, around) for pick in (torch.minimum, torch.maximum)))
    grey = grey - grey.mean()
    grey = grey / grey.abs().amax().clamp_min(tiny(grey))
    planes, levels = torch.stack([grey, (frame.weights[0] > 0).to(grey)]).float(), list[Level]()
    while True:
        planes = filters.smoothed(planes, filters.BINOMIAL)
        known = torch.zeros_like(planes[1])
        inner = (slice(_BORDER, -_BORDER),) * 2
        known[inner] = (planes[1][inner] > 0.7).to(known)
        levels.append(Level(torch.stack([planes[0], known]), to_pixels(shape, 0.5 ** len(levels))))
        is_small = planes[0].numel() <= _COARSEST or min(planes.shape[1:]) < 2 * _LEAST_SIDE
        if is_small or len(levels) == most:
            return levels
        planes = functional.avg_pool2d(planes, 2)


class Search:
    """Cross-correlation with a reference, which is turned and scaled in each of several ways."""

    def __init__(self, reference: Level, poses: Sequence[Tensor] = (IDENTITY,)) -> None:
        detail, self.to_pixels, self.poses = reference.detail, reference.to_pixels, poses
        self.grid = [fast_size(2 * side) for side in detail.shape]
        in_pixels = self.to_pixels @ torch.stack(list(poses)) @ self.to_pixels.inverse()
        points = project(in_pixels.to(detail), pixel_grid(detail.shape, detail))
        views = torch.cat([filters.looked_up(detail[None], own) for own in points])
        norms = torch.linalg.vector_norm(views, dim=(1, 2), keepdim=True)
        self.spectra = torch.fft.rfft2(views / norms.clamp_min(tiny(views)), self.grid)

    def best(self, level: Level, count: int = 1) -> list[Tensor]:
        """The motions of the poses that match best."""
        cross = self.spectra * torch.fft.rfft2(level.detail, self.grid).conj()
        heights, places = torch.fft.irfft2(cross, self.grid).flatten(1).max(1)
        motions = []
        for pose in heights.topk(count).indices.tolist():
            lags = zip(divmod(int(places[pose]), self.grid[1]), self.grid, strict=True)
            shift = IDENTITY.clone()
            shift[:2, 2] = shift.new_tensor([(lag + n // 2) % n - n // 2 for lag, n in lags])
            shift[:2, 2] /= self.to_pixels[0, 0]
            motions.append(self.poses[pose] @ shift)
        return motions


def all_poses() -> list[Tensor]:
    turns = [2 * math.pi * step / _ANGLES for step in range(_ANGLES)]
    pairs = [(s * math.cos(turn), s * math.sin(turn)) for s in _SCALES for turn in turns]
    return [IDENTITY.new_tensor([[a, -b, 0], [b, a, 0], [0, 0, 1]]) for a, b in pairs]
