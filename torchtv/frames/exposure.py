"""One frame's exposure against another's."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchtv._base.tensors import tiny
from torchtv.frames.burst import Frame
from torchtv.frames.filters import BINOMIAL, smoothed

_BLOCKS, _LEAST_BLOCKS = 24, 16  # along the shorter side, and in all


class Exposure(NamedTuple):
    """A frame is `gain` times the first plus `offset`, in each channel."""

    gain: Tensor
    offset: Tensor

    def undone(self, frame: Frame) -> Frame:
        """The frame at the first one's exposure, less what its own greater one has clipped."""
        picture, weights = frame
        if self.gain.amax() > 1.05:
            is_clipped = (picture >= picture.amax()) & (self.gain > 1.05)
            weights = weights * ~is_clipped.any(0)
        return Frame((picture - self.offset) / self.gain, weights)


def exposure_of(first: Frame, frame: Frame) -> Exposure:
    """A robust line through the means of blocks, which hardly feel noise or aliasing."""
    known = ((first.weights > 0) & (frame.weights > 0)).to(first.picture)
    planes = torch.cat([first.picture * known, frame.picture * known, known])
    sums = functional.avg_pool2d(planes, max(min(planes.shape[1:]) // _BLOCKS, 1)).cpu().double()
    is_used = sums[-1] > 0.5
    if is_used.sum() < _LEAST_BLOCKS:
        return Exposure(torch.ones_like(known[:, :1, :1]), torch.zeros_like(known[:, :1, :1]))
    near = smoothed(sums, BINOMIAL)
    means, around = ((own[:-1] / own[-1])[:, is_used] for own in (sums, near))
    (x, y), detail = means.chunk(2), torch.add(*(means - around).chunk(2))
    weights = torch.ones_like(x)

    def mean(values: Tensor) -> Tensor:
        return (weights * values).sum(1, keepdim=True) / weights.sum(1, keepdim=True)

    def broad(values: Tensor) -> Tensor:
        """Less the mean, and less the detail, of which a softer frame would have less."""
        centred = values - mean(values)
        return centred - detail * mean(centred * detail) / mean(detail**2).clamp_min(tiny(x))

    for _ in range(10):
        dx, dy = broad(x), broad(y)
        xx, xy, yy = mean(dx * dx), mean(dx * dy), mean(dy * dy)
        # Both frames are noisy, so the gain lies between the two regressions. Take that nearest 1.
        gain = torch.ones_like(xy).clamp(xy / xx, yy / xy).where(xy > 0, 1)
        offset = mean(y) - gain * mean(x)
        squares = (dy - gain * dx).square()
        allowed = 9 * squares.median(1, keepdim=True).values + (0.05 * gain * dx).square()
        weights = 1 / (1 + squares / allowed.clamp_min(tiny(x))).square().clamp_max(1e30)
    return Exposure(gain[..., None].to(known), offset[..., None].to(known))
