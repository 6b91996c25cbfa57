"""Aligning each frame with the first, from coarse to fine."""

import functools
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.progress import progress_bar
from torchtv.frames.burst import Burst, Frame
from torchtv.frames.motion import IDENTITY, Fit, fit_motion, normalised, to_pixels
from torchtv.frames.pyramid import Level, Search, all_poses, levels_of

LEAST_SIDE = 16

_NESTED = ("none", "shift", "similarity", "affine", "homography")
_JUDGED = 180**2  # the most pixels of the level at which guesses are compared
_SURE, _BETTER = 0.85, 0.02  # correlations: one that ends the search, and a gain worth having
_DETAILED = 0.3  # the correlation at the finest level
_SIGNIFICANT = 7.0
_LEAST_SHARE = 0.4  # of the median frame's correlation


class Alignment(NamedTuple):
    """Each frame's `(3, 3)` transform to the first one's pixels, and whether to trust it.

    The frames are `is_detailed` unless noise drowns their finest level.
    """

    transforms: Tensor
    is_aligned: list[bool]
    is_detailed: bool


def models_of(kind: str) -> Sequence[str]:
    """The models among which the last steps choose."""
    return _NESTED if kind == "auto" else (kind,)


@torch.no_grad()
def align(burst: Burst, kind: str) -> Alignment:
    if min(burst.shape) < LEAST_SIDE:
        raise ValueError(f"frames need {LEAST_SIDE} pixels a side to be aligned; give motion")
    reference, frames = Reference(burst.first, kind), iter(burst)
    if not reference.levels[0].planes[0].any():  # any motion fits a blank
        return Alignment(IDENTITY.repeat(len(burst), 1, 1), [True] * len(burst), False)
    fits, details, last = [], [], IDENTITY
    next(frames)
    with progress_bar(share=0.15) as report:
        for frame in frames:
            fit, detail = reference.fit(frame, last)
            fits.append(fit)
            details.append(detail)
            last = fit.motion if fit.significance > _SIGNIFICANT else last
            report(len(fits) / len(burst))
    found = [fit.correlation for fit in fits if fit.significance > _SIGNIFICANT]
    least = _LEAST_SHARE * statistics.median(found or [0])
    is_aligned = [fit.significance > _SIGNIFICANT and fit.correlation > least for fit in fits]
    motions = torch.stack([IDENTITY, *(fit.motion for fit in fits)])
    is_detailed = statistics.median(details or [0]) > _DETAILED
    return Alignment(in_pixels(motions, burst.shape), [True, *is_aligned], is_detailed)


def in_pixels(motions: Tensor, shape: Sequence[int]) -> Tensor:
    """Motions as transforms of pixels. The identity stays exact."""
    own = to_pixels(shape)
    return normalised(IDENTITY + own @ (motions - IDENTITY) @ own.inverse())


class Reference:
    """The frame to which others are fitted."""

    def __init__(self, frame: Frame, kind: str) -> None:
        self.levels, self.kind = levels_of(frame), kind
        self.models = _NESTED if kind == "auto" else _NESTED[: _NESTED.index(kind) + 1]
        self.coarsest = len(self.levels) - 1
        self.judged = min(sum(lv.planes[0].numel() > _JUDGED for lv in self.levels), self.coarsest)
        self.searches = {at: Search(self.levels[at]) for at in (self.judged, self.coarsest)}

    def fit(self, frame: Frame, last: Tensor) -> tuple[Fit, float]:
        """The best of several guesses at the finest level, and its correlation there."""
        levels, best = levels_of(frame), Fit(last, -1.0, 0.0)
        for start, guess in self._guesses(levels, last):
            fits = [Fit(guess, 0.0, 0.0)]
            for at in range(start, self.judged - 1, -1):
                fits.append(self._fit(levels, at, fits[-1].motion, self.models, 8))
            if fits[-1].correlation > best.correlation + _BETTER:
                best = fits[-1]
            if best.correlation > _SURE:
                break
        motion = best.motion
        for at in range(self.judged - 1, 0, -1):
            motion = self._fit(levels, at, motion, self.models, 4).motion
        finest = self._fit(levels, 0, motion, models_of(self.kind), 3)
        return best._replace(motion=finest.motion), finest.correlation

    def _fit(
        self, levels: list[Level], at: int, motion: Tensor, models: Sequence[str], steps: int
    ) -> Fit:
        own = levels[at]
        return fit_motion(own.planes, own.to_pixels, self.levels[at].lookup, motion, models, steps)

    def _guesses(self, levels: list[Level], last: Tensor) -> Iterator[tuple[int, Tensor]]:
        """Motions to start from, the likeliest first, each with the level at which to start."""
        for at, search in self.searches.items():
            yield at, search.best(levels[at])[0]
        yield self.coarsest, last
        if self.kind != "shift":
            yield from ((self.coarsest, m) for m in self._wide.best(levels[self.coarsest], 3))

    @functools.cached_property
    def _wide(self) -> Search:
        return Search(self.levels[self.coarsest], all_poses())
