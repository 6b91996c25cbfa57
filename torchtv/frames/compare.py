"""What frames tell of one another: their exposure, noise and sharpness, and what is in one alone.

Each frame is compared with the median of a few, as that would look from where the frame was taken.
"""

import math
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchtv._base.tensors import tiny
from torchtv.frames import filters
from torchtv.frames.burst import Burst, Frame
from torchtv.frames.exposure import Exposure, exposure_of
from torchtv.operators import Warp
from torchtv.operators.samplers.warp import pixel_grid, project

_MEMBERS = 9  # the frames of the median
_MAD = 0.55  # the mean of so few samples' median deviation, in standard deviations
_OUTLIER, _PATCH = 5.0, 2.3  # deviations: of one sample, and as the RMS of 5 × 5
_ALIASING = 0.15  # of the step between pixels, which is a deviation more
_COHERENCE = 3.0  # the error of a softer frame does not average out as its noise does
_SOFT = 0.6  # the softness of a Gaussian blur of about half a pixel
_BRACKET = 1.6  # a ratio of exposures that is no flicker
_ALIKE = 1.15  # a ratio of noises
_EXACT = 1e-5  # of the contrast


class _View(NamedTuple):
    """A frame's residual from the median, and the median's maps on that frame's pixels."""

    residual: Tensor
    spread: Tensor
    curvature: Tensor
    is_shared: Tensor


class Comparison:
    """Of the frames of a burst, under these transforms.

    Attributes:
        noise: Each frame's, as `frames` gives it; NaN for one that is left out.
        sigma: A typical sharp frame's.
        rejected: The share of each frame's pixels that are outliers, once `frames` has given it.
    """

    @torch.no_grad()
    def __init__(self, burst: Burst, transforms: Tensor) -> None:
        self.burst, self.transforms, first = burst, transforms, burst.first.picture
        self._level = first.mean((1, 2), keepdim=True)
        self._unit = (first - self._level).abs().mean((1, 2), keepdim=True)
        self._unit = self._unit.maximum(0.1 * self._unit.mean()).clamp_min(tiny(first))
        self._pixels = pixel_grid(burst.shape, first)
        self._exposures: dict[int, Exposure] = {}
        self._noise = torch.full([len(burst)], math.nan, dtype=torch.float64, device="cpu")
        self._softness, self.rejected = self._noise.clone(), torch.ones_like(self._noise)
        self._quantum = _quantum(first) / float(self._unit.mean())
        self._voters = transforms.isfinite().flatten(1).all(1)
        self._maps = self._median_maps(self._members())
        self._defects = self._measure()
        # Beside a soft median, the sharp frames would pass for the noisy ones.
        is_sharp = self._softness < self._softness.nanquantile(0.25) + _SOFT
        if 3 <= is_sharp.sum() < self._voters.sum():
            self._voters = is_sharp
            self._maps = self._median_maps(self._members())
            self._defects = self._measure()
        gains, offsets = map(torch.stack, zip(*self._exposures.values(), strict=True))
        is_bracketed = gains.mean(1).amax() > _BRACKET * gains.mean(1).amin()
        count = 1 if is_bracketed else len(gains)
        self._shown = Exposure(gains[:count].mean(0), offsets[:count].mean(0))
        self.noise = self._noise * float((self._shown.gain * self._unit).square().mean().sqrt())
        self.sigma = float(self.noise[self._voters].median())

    def frames(self, transforms: Tensor) -> Iterator[tuple[Frame, Tensor]]:
        """Each frame, weighted, with its transform if that is not NaN.

        All have their mean exposure, or the first one's if they differ by design.
        """
        typical = float(self._noise[self._voters].median())
        sharp = float(self._softness.nanquantile(0.25))
        usual_gain = statistics.median(float(own.gain.mean()) for own in self._exposures.values())
        for index, frame, transform in self.burst.aligned(transforms):
            frame = self._exposures[index].undone(frame)
            with torch.no_grad():
                view, noise = self._view(frame, transform), float(self._noise[index])
                is_outlier = self._outliers(view, index, typical) & view.is_shared
                softer = max(float(self._softness[index]) - sharp, 0)
                blur = filters.box_mean((_COHERENCE * softer * view.curvature).square(), 1)
                blur = (blur - noise**2).clamp_min(0)
                # Aliasing alone makes frames seem a little unlike what their exposures foretell.
                light = float(self._exposures[index].gain.mean()) / usual_gain
                level = min(max(typical / math.sqrt(light), noise / _ALIKE), noise * _ALIKE)
                weights = typical**2 / (level**2 + blur) * ~(is_outlier | self._defects)
                self.rejected[index] = float(is_outlier.sum() / view.is_shared.sum().clamp_min(1))
            picture = self._shown.gain * frame.picture + self._shown.offset
            yield Frame(picture, frame.weights * weights), transform

    def _members(self) -> Tensor:
        """Find every exposure, and stack a few frames on the first one's pixels; NaN is unseen."""
        voters, shape = self._voters.nonzero()[:, 0].tolist(), self.burst.shape
        chosen = {voters[round(k * (len(voters) - 1) / (_MEMBERS - 1))] for k in range(_MEMBERS)}
        first, members = self.burst.first, []
        for index, frame, transform in self.burst.aligned(self.transforms):
            back = transform.inverse().to(first.picture)
            points = project(back, self._pixels)
            known = filters.looked_up((frame.weights > 0).to(points), points) > 0.9
            moved = Frame(Warp(back, shape)(frame.picture), known.to(points))
            self._exposures[index] = exposure = exposure_of(first, moved)
            if index in chosen:
                own = exposure.undone(frame).weights > 0
                known = filters.looked_up(own.to(points), points) > 0.9
                picture = self._scaled((moved.picture - exposure.offset) / exposure.gain)
                members.append(picture.masked_fill(~known, math.nan))
        return torch.stack(members, -1)

    def _scaled(self, picture: Tensor) -> Tensor:
        return (picture - self._level) / self._unit

    def _median_maps(self, members: Tensor) -> Tensor:
        """The median's channels, the members' spread about it, and its Laplacian."""
        count = members[0].isfinite().sum(-1)
        medians, deviations = [], []
        for channel in members:
            medians.append(median := _median(channel, count))
            deviations.append(_median((channel - median[..., None]).abs(), count))
        median = torch.stack(medians).where(count > 0, self._scaled(self.burst.first.picture))
        deviation = torch.stack(deviations).nan_to_num(0)
        if members.shape[-1] > 2 and (is_alone := count < 3).any():
            # Near the edges too few frames overlap to outvote one, so its neighbours must.
            alone = median[:, is_alone]
            around = [alone, *(other[:, is_alone] for other in filters.neighbours(median))]
            median[:, is_alone] = local = torch.stack(around, -1).median(-1).values
            deviation[:, is_alone] += (alone - local).abs()
        spread = filters.box_mean(deviation, 2).square().mean(0) / _MAD**2
        steps = torch.stack(
            [(other - median).square().mean(0) for other in filters.neighbours(median)]
        )
        spread = (spread + _ALIASING**2 * steps.amax(0)).sqrt()
        smooth = filters.smoothed(median.mean(0), filters.BINOMIAL)
        curvature = smooth - filters.smoothed(smooth, filters.BINOMIAL)
        return torch.cat([median, spread[None], curvature[None]])

    def _view(self, frame: Frame, transform: Tensor) -> _View:
        transform = transform.detach().to(self._maps)
        points = project(transform, self._pixels)
        expected = Warp(transform, self.burst.shape)(self._maps[:-2])
        spread, curvature = filters.looked_up(self._maps[-2:], _clamped(points, self.burst.shape))
        is_shared = filters.is_inside(points, self.burst.shape) & (frame.weights[0] > 0)
        residual = (self._scaled(frame.picture) - expected) * is_shared
        if self.burst.sensor is not None:
            residual = (residual * self.burst.seen).sum(0, keepdim=True)
        return _View(residual, spread, curvature, is_shared)

    def _measure(self) -> Tensor:
        """Find each frame's noise and softness, and the sensor's pixels that are off in all."""
        least = max(min(self._quantum, 0.1) / 4, _EXACT)  # a video may repeat a frame exactly
        total, count = torch.zeros_like(self._pixels[:2])
        for index, frame, transform in self.burst.aligned(self.transforms):
            view = self._view(self._exposures[index].undone(frame), transform)
            limit = _OUTLIER * view.spread
            tame = view.residual.mean(0).clamp(-limit, limit)
            curvature = view.curvature * view.is_shared
            softness = -(tame * curvature).sum() / curvature.square().sum().clamp_min(_EXACT)
            noise = _noise(view.residual + softness * curvature, view.is_shared)
            noise = max(noise / math.sqrt(1 - 0.7 / len(self._exposures)), least)
            self._noise[index], self._softness[index] = noise, float(softness)
            total += (tame / view.spread.clamp_min(max(noise, self._quantum))).clamp(-3, 3)
            count += view.is_shared
        return total.abs() > _OUTLIER * count.sqrt()

    def _outliers(self, view: _View, index: int, typical: float) -> Tensor:
        """Single samples far from the median, and patches less far, each with a rim."""
        noise = float(self._noise[index])
        variance = view.spread.square() + max(noise**2 - typical**2, 0)
        variance = variance.clamp_min(max(noise, self._quantum) ** 2)
        residual = view.residual + float(self._softness[index]) * view.curvature
        squares = residual.square().mean(0) / variance
        is_patch = filters.box_mean(squares.clamp_max(_OUTLIER**2), 2) > _PATCH**2
        is_spike = squares > _OUTLIER**2
        is_rim = (filters.box_mean(is_spike.to(squares), 1) > 0) & (squares > _PATCH**2)
        return is_rim | (filters.box_mean(is_patch.to(squares), 2) > 0)


def _clamped(points: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.stack([at.clamp(0, side - 1) for at, side in zip(points, shape, strict=True)])


def _median(values: Tensor, count: Tensor) -> Tensor:
    """Along the last axis, of whose values `count` are not NaN."""
    middle = torch.stack([(count - 1).clamp_min(0) // 2, count // 2], -1)
    return (
        values.nan_to_num(math.inf).sort(-1).values.gather(-1, middle).mean(-1).where(count > 0, 0)
    )


def _quantum(picture: Tensor) -> float:
    """The step between levels. Where light is scarce, one photon is no outlier."""
    steps = picture[0].flatten()[:: picture[0].numel() // 2**14 | 1].unique().diff()
    return float(steps.median()) if len(steps) else 0.0


def _noise(residual: Tensor, is_shared: Tensor) -> float:
    """From the calmer blocks, which hold no intruder and little aliasing."""
    planes = torch.stack([residual.abs().mean(0), is_shared.to(residual)])
    size, share = functional.avg_pool2d(planes, min(8, *planes.shape[1:])).flatten(1)
    sizes = (size / share)[(share > 0.5) & (size > _EXACT)]  # clipped parts are exactly alike
    return math.sqrt(math.pi / 2) * float(sizes.cpu().quantile(0.35)) if len(sizes) else 0.0
