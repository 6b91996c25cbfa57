"""A network on one window of an image at a time, so that its memory follows the window."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtv import Tiles
from torchtv.extend import Job, spans

_SIDE = 512
_REACH = 48  # pixels beyond which the filters have no effect that would show
Place = tuple[slice, slice]


@dataclass(frozen=True)
class Windows:
    """The overlapping parts of a job on images, each with the core of it that is kept."""

    job: Job
    parts: list[tuple[Place, Place]]
    device: torch.device | str | None = None

    @classmethod
    def of(cls, job: Job, tile: Tiles | int | None, reach: int) -> "Windows":
        """With no `tile`, the whole job. The operator acts over `reach` pixels."""
        if tile is None:
            return cls(job, [])
        tiles = tile if isinstance(tile, Tiles) else Tiles(tile)
        overlap = _REACH + 2 * reach if tiles.overlap is None else tiles.overlap
        rows, columns = (
            spans(length, tiles.size or _SIDE, overlap, 8 * period)  # the filters' grid repeats too
            for length, period in zip(job.data.shape[2:], job.period or (1, 1), strict=True)
        )
        pairs = itertools.product(rows, columns)
        parts = [((a.pieces[0], b.pieces[0]), (a.core, b.core)) for a, b in pairs]
        return cls(job, parts, tiles.device)

    def cores(self, function: Callable[[Job], Tensor]) -> Iterator[Tensor]:
        for place, core in self.parts:
            yield function(self._cut(place))[(..., *core)].to(self.job.data.device)

    def joined(self, function: Callable[[Job], Tensor]) -> Tensor:
        """The image that `function` gives, a window at a time."""
        if not self.parts:
            return function(self.job)
        whole = None
        for (place, core), part in zip(self.parts, self.cores(function), strict=True):
            if whole is None:
                whole = part.new_empty(*part.shape[:2], *self.job.data.shape[2:])
            whole[(..., *place)][(..., *core)] = part
        assert whole is not None
        return whole

    @torch.no_grad()
    def variance(self, function: Callable[[Job], Tensor]) -> Tensor | None:
        """`(B, C, 1, 1)`: that of the joined image, which is never held; None with no tiles."""
        if not self.parts:
            return None
        moments = [
            (*torch.var_mean(core, (2, 3), correction=0, keepdim=True), core[0, 0].numel())
            for core in self.cores(function)
        ]
        count = self.job.data[0, 0].numel()
        mean = torch.stack([own * (n / count) for _, own, n in moments]).sum(0)
        parts = [(spread + (own - mean).square()) * (n / count) for spread, own, n in moments]
        return torch.stack(parts).sum(0)

    def _cut(self, place: Place) -> Job:
        job, trust = self.job, self.job.options.confidence

        def cut(values: Tensor) -> Tensor:
            return values.expand(-1, -1, *job.data.shape[2:])[(..., *place)].to(self.device)

        job = job.with_options(confidence=cut(trust)) if isinstance(trust, Tensor) else job
        return dataclasses.replace(job, data=cut(job.data).contiguous())
