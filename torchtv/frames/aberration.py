"""Lateral chromatic aberration: the channels of one picture, as frames that differ in scale.

Pictures are `(C, H, W)`, or with a `sensor` its `(1, H, W)` mosaic.
"""

import torch
from torch import Tensor

from torchtv.frames.align import LEAST_SIDE
from torchtv.frames.burst import Frame
from torchtv.frames.filters import BINOMIAL, smoothed
from torchtv.frames.motion import IDENTITY, fit_motion
from torchtv.frames.pyramid import levels_of
from torchtv.models.starts import fill_holes
from torchtv.operators import Mosaic, Warp

_LEVELS, _STEPS = 4, 6  # enough for some fifteen pixels
_MODELS = ("none", "scale")
_ROUNDS = 8


@torch.no_grad()
def magnifications(picture: Tensor, known: Tensor, sensor: Mosaic | None) -> Tensor:
    """Each channel's size over the middle one's; exactly 1 where the picture shows no other."""
    if min(picture.shape[1:]) < LEAST_SIDE:
        raise ValueError(f"aberration cannot be found in under {LEAST_SIDE} pixels a side")
    picture, weights = _filled(picture, known), known.all(0, keepdim=True).to(picture)
    if sensor is not None:  # each channel from its own samples: demosaicking would align them
        picture = _spread(picture, sensor.filters(picture))
    pyramids = [levels_of(Frame(channel[None], weights), _LEVELS)[::-1] for channel in picture]
    middle, found = pyramids[len(pyramids) // 2], []
    for levels in pyramids:
        motion = IDENTITY
        for own, other in () if levels is middle else zip(levels, middle, strict=True):
            # Faint detail counts in full: strong edges are often edges of colour, which mislead.
            fit = fit_motion(own.planes, own.to_pixels, other.lookup, motion, _MODELS, _STEPS, 0)
            motion = fit.motion
        found.append(1 / float(motion[0, 0]))
    return picture.new_tensor(found)


def registered(picture: Tensor, known: Tensor, scales: Tensor, sensor: Mosaic | None) -> Tensor:
    """The picture as a lens without these magnifications would have made it."""
    filled = _filled(picture, known)
    if sensor is None:
        return _shrunk(filled, scales).where(known, picture)
    # A sparse colour cannot be resampled, but its smooth difference from the middle one can.
    filters = sensor.filters(picture)
    guide = _interpolated(filled, filters[len(scales) // 2]).expand(filters.shape)
    magnified = _shrunk(guide, 1 / scales)
    tint = _spread(filled - magnified, filters)
    result = filled + sensor(guide - magnified + _shrunk(tint, scales) - tint)
    return result.where(known, picture)


def _interpolated(mosaic: Tensor, own: Tensor) -> Tensor:
    """One colour, from its own samples: the others, being out of place, would mislead."""
    result = mosaic.where(own > 0, _spread(mosaic, own))
    for _ in range(_ROUNDS):  # towards the surface of least curvature
        rough = result - smoothed(result, (1, 2, 1))
        result = mosaic.where(own > 0, result - rough + smoothed(rough, (1, 2, 1)))
    return result


def _shrunk(channels: Tensor, scales: Tensor) -> Tensor:
    """Each channel, made smaller by its factor about the centre."""
    centre = (scales.new_tensor(channels.shape[1:]) - 1) / 2
    unit = torch.eye(2, dtype=scales.dtype, device=scales.device)
    maps = (torch.cat([scale * unit, (1 - scale) * centre[:, None]], 1) for scale in scales)
    return torch.stack(
        [Warp(own, plane.shape)(plane) for own, plane in zip(maps, channels, strict=True)]
    )


def _spread(values: Tensor, filters: Tensor) -> Tensor:
    """For each filter, the local mean of the values under it."""
    return smoothed(values * filters, BINOMIAL) / smoothed(filters, BINOMIAL).clamp_min(1e-6)


def _filled(picture: Tensor, known: Tensor) -> Tensor:
    return picture if known.all() else fill_holes(picture[None], known[None])[0]
