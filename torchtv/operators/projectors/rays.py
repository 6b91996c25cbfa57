"""Joseph's projector in plain torch: a ray sums the linear interpolant of each row that it crosses.

A ray is the line x cos φ − y sin φ = s, for columns x and rows y counted from the pixel
`(H // 2, W // 2)`. One that lies nearer to the rows' direction crosses the columns instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

_CHUNK = {True: 1 << 19, False: 1 << 25}  # crossings at a time: on a CPU, and elsewhere
_BEFORE, _AFTER = 2, 3  # zeros around each line, for the rays that miss it


@dataclass(frozen=True)
class Rays:
    """Rays through an image of this `shape`. The tensors broadcast to `(views, detectors)`.

    Attributes:
        steep: Whether a ray crosses the rows, and not the columns.
        middle: Where it crosses the line through the axis, counted from the axis.
        slope: How much further on it crosses each next line.
        stretch: The same for each unit of s. Its size is the ray's length from line to line.
    """

    shape: tuple[int, int]
    steep: Tensor
    middle: Tensor
    slope: Tensor
    stretch: Tensor

    @classmethod
    def of(cls, directions: Tensor, distances: Tensor, shape: tuple[int, int]) -> "Rays":
        """From each ray's φ and s."""
        cos, sin = directions.cos(), directions.sin()
        steep = cos.abs() >= sin.abs()
        stretch = 1 / torch.where(steep, cos, -sin)
        slope = torch.where(steep, sin, -cos) * stretch
        return cls(shape, steep, distances * stretch, slope, stretch)

    def project(self, images: Tensor) -> Tensor:
        """`(N, H, W)` to `(N, views, detectors)`."""
        table = self._table(images)
        sums = [
            table[:, index].lerp(table[:, index + 1], share).sum(-1)
            for _, index, share in self._crossings(images)
        ]
        return torch.cat(sums, 1) * self.stretch.abs()

    def back_project(self, sums: Tensor) -> Tensor:
        (height, width), side = self.shape, max(self.shape)
        table = sums.new_zeros(len(sums), 2 * side * (_BEFORE + side + _AFTER))
        sums = (sums * self.stretch.abs())[..., None]
        for views, index, share in self._crossings(sums):
            right, at = sums[:, views] * share, index.reshape(1, -1).expand(len(sums), -1)
            table.scatter_add_(1, at, (sums[:, views] - right).flatten(1))
            table[:, 1:].scatter_add_(1, at, right.flatten(1))
        both = table.unflatten(1, (2, side, -1))[..., _BEFORE:]
        return both[:, 0, :height, :width] + both[:, 1, :width, :height].mT

    def derivatives(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Those of `project` by each ray's φ and s."""
        table, found = self._table(images), []
        for views, index, share in self._crossings(images):
            left, right = table[:, index], table[:, index + 1]
            # On a pixel, as every ray of a first view is, the two sides' slopes are averaged.
            rise = torch.where(share > 0, right - left, (right - table[:, index - 1]) / 2)
            parts = left + share * (right - left), rise, rise * self._lines(views)
            found.append(torch.stack([part.sum(-1) for part in parts]))
        value, rise, moment = torch.cat(found, 2) * self.stretch.abs()
        turn = moment * (1 + self.slope.square()) + self.slope * (value + self.middle * rise)
        return torch.where(self.steep, turn, -turn), rise * self.stretch

    def _table(self, images: Tensor) -> Tensor:
        """The rows and then the columns of each image, all padded to one length, end to end."""
        side = max(self.shape)

        def padded(lines: Tensor) -> Tensor:
            margins = _BEFORE, side - lines.shape[2] + _AFTER, 0, side - lines.shape[1]
            return torch.nn.functional.pad(lines, margins).flatten(1)

        return torch.cat([padded(images), padded(images.mT)], 1)

    def _lines(self, views: slice) -> Tensor:
        """The distance from the axis of each line that these views' rays cross."""
        first = torch.where(self.steep[views, :, None], self.shape[0] // 2, self.shape[1] // 2)
        return torch.arange(max(self.shape), device=first.device) - first

    def _crossings(self, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For a few views at a time: the table's entry before each crossing, and the way on."""
        side, (count, detectors) = max(self.shape), self.middle.shape
        step = max(1, _CHUNK[like.is_cpu] // (len(like) * detectors * side))
        for first in range(0, count, step):
            views = slice(first, first + step)
            steep, line = self.steep[views, :, None], torch.arange(side, device=like.device)
            axis = torch.where(steep, self.shape[1] // 2, self.shape[0] // 2)
            place = self.middle[views, :, None] + axis
            place = (place + self.slope[views, :, None] * self._lines(views)).clamp(
                -1.5, side + 0.5
            )
            left = place.detach().floor()
            starts = (line + side * ~steep) * (_BEFORE + side + _AFTER) + _BEFORE
            yield views, starts + left.long(), place - left
