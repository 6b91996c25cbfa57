"""How much more to smooth where the psf, or the model of the noise, is somewhat wrong.

Stein's estimate takes both as exact, and would fit their errors with ringing. Two signs show such
errors: a residual that is larger than the noise, and power in the data at frequencies that the psf
is said to have removed.
"""

import math

import torch
from torch import Tensor

from torchtv._tensors import abs2, tiny
from torchtv.operators.grid import embed
from torchtv.weights.auto import risk
from torchtv.weights.auto.guess import first_weight
from torchtv.weights.auto.trial import Trial

PSF_ERROR = 0.25  # of each tap
SUSPECT, CERTAIN = (0.9, 1.05), (1.1, 2.5)
"""The residual over the noise, across which the psf's error comes in, and then the least weight."""

PLAUSIBLE = 2.0
"""How many times the power of its coarse detail a scene's gradient may have at a finer scale."""

_PASSED = 0.25  # the least power gain at which the data shows the scene itself
_BINS, _LEAST_IN_BIN = 24, 12


def model_error(trial: Trial, level: Tensor) -> tuple[Tensor, Tensor]:
    """A noise level that covers what the psf and the noise model get wrong, and a least weight.

    At the first weight, a right model leaves a residual no larger than its noise implies. If it
    is larger, errors are at work, and the solution absorbs most of them unseen. Each tap is then
    taken to be off by `PSF_ERROR`, which scatters that share of the detail that the blur removed.
    A residual far too large, as JPEG leaves, voids Stein's estimate, which would fit it.
    """
    seen = risk.residual_sigma(trial, first_weight(trial, level), level)
    excess = seen / level.clamp_min(tiny(level))
    x = trial.states["data"].x
    removed = trial.mean(abs2(trial.problem.output(x) - trial.problem.fit.operator(x))).sqrt()
    unseen = PSF_ERROR * trial.gain * removed
    level = level.lerp(level.maximum(unseen), _ramp(excess, *SUSPECT)).maximum(seen / CERTAIN[0])
    return level, 2 * first_weight(trial, level) * _ramp(excess, *CERTAIN)


def unexplained_level(images: Tensor, psf: Tensor, level: Tensor) -> Tensor:
    """The least noise level at which an inverse of `psf` restores no implausible power.

    A scene's power falls at least as 1 / frequency². Where the data has the power P and the
    blurred scene can have at most M, Wiener's filter stays within that bound if the noise's power
    is taken as √(P M) − M or more.
    """
    size, axes = images.shape[2:], tuple(range(2, images.ndim))
    if images.is_complex() or min(size) < 16 or any(map(int.__gt__, psf.shape[-len(size) :], size)):
        return torch.zeros_like(level)
    taper, pitch = images.new_ones(()), images.new_zeros(())
    for length in size:
        taper = taper[..., None] * torch.hann_window(
            length, dtype=images.dtype, device=images.device
        )
        pitch = (
            pitch[..., None]
            + torch.fft.fftfreq(length, device=images.device).mul(math.pi).sin() ** 2
        )
    centred = (images - images.mean(axes, keepdim=True)) * taper
    power = abs2(torch.fft.fftn(centred, dim=axes)) / taper.square().sum()
    gain = abs2(torch.fft.fftn(embed(psf, [0] * len(size), size), dim=tuple(range(-len(size), 0))))
    # The taper blurs the data's spectrum, and so fills the psf's zeros a little.
    for axis in range(-len(size), 0):
        gain = (4 * gain + gain.roll(1, axis) + gain.roll(-1, axis)) / 6
    gain, pitch = (v.expand(power.shape).flatten(1) for v in (gain, pitch.to(power)))
    power = power.flatten(1) - level.square()[:, None]

    lowest = math.sin(2.5 * math.pi / max(size)) ** 2  # lower ones are lost to the taper
    passed = (gain > _PASSED) & (pitch > lowest)
    slope = (power * pitch * passed).sum(1) / (gain * passed).sum(1).clamp_min(tiny(gain))
    bound = PLAUSIBLE * slope.clamp_min(0)[:, None] * gain / pitch.clamp_min(lowest)
    bins = (
        (gain / pitch.clamp_min(lowest))
        .clamp_min(1e-12)
        .log()
        .neg()
        .add(8)
        .clamp(0, _BINS - 1)
        .long()
    )
    counted = ((gain <= _PASSED) & (pitch > lowest)).to(power)
    count, found, allowed = (
        power.new_zeros(len(power), _BINS).scatter_add_(1, bins, values * counted)
        for values in (1, power, bound)
    )
    found, allowed = found / count.clamp_min(1), allowed / count.clamp_min(1)
    found = found - 4 * level.square()[:, None] * (2 / count.clamp_min(1)).sqrt()  # its own scatter
    needed = (found.clamp_min(0) * allowed).sqrt() - allowed
    return (needed * (count >= _LEAST_IN_BIN)).amax(1).clamp_min(0).sqrt() * (passed.sum(1) >= 8)


def _ramp(value: Tensor, start: float, end: float) -> Tensor:
    return ((value - start) / (end - start)).clamp(0, 1)
