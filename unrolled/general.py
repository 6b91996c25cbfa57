"""A prior to train for any operator: real or complex, with any channels, flat or a volume."""

import math
from collections.abc import Mapping
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchtv.extend import DataStep, local_mean
from unrolled.prior import BLOCK, Stage

_ERRORS, _STIFFNESS = (0.06, 0.02), (1.0, 3.0)  # the first and the last, before training
_BRIGHTNESS = 0.1  # the local mean's weight beside the detail, which is far smaller
_PHASE_PASSES = 4


class GeneralPrior(nn.Module):
    """`Stage`s that correct a first estimate z, each told where a data step would move it.

    Step k takes the error to be level = √((σ / g)² + (cₖ s)²), for an operator of gain g and an
    image of deviation s. That scales its thresholds, and gives the data step the stiffness
    rₖ σ² / level². So scaling the data and σ scales the result, and scaling the operator too
    changes nothing.

    The stages see the local mean, since black is special in a scan and photon noise grows with it.
    A complex image is turned by its own smooth phase, so that one set of filters serves all phases.

    Args:
        channels: Restored together. A prior of one channel takes any number, one by one.
        width: Filters in each bank.
        steps: Stages, each with its own filters.
        ndim: 2, or 3 for volumes.
    """

    def __init__(self, channels: int, width: int, steps: int, ndim: int) -> None:
        super().__init__()
        self.channels, self.ndim = channels, ndim
        planes = 2 * channels  # real and imaginary
        extras = planes * (1 + BLOCK**ndim)
        self.stages = nn.ModuleList(Stage(planes, width, ndim, extras) for _ in range(steps))
        self.log_errors = _logarithms(*_ERRORS, steps)
        self.log_stiffness = _logarithms(*_STIFFNESS, steps + 1)
        self.relaxation = nn.Parameter(torch.zeros(steps))

    @classmethod
    def shaped_as(cls, state: Mapping[str, Tensor]) -> "GeneralPrior":
        """An untrained prior of the size that a `state_dict` holds."""
        width, taps = state["stages.0.detect.filters"].shape
        ndim = 2 if taps == 3**2 * width else 3
        channels = len(state["stages.0.synthesis.filters"]) // (2 * BLOCK**ndim)
        return cls(channels, width, sum(name.endswith("thresholds") for name in state), ndim)

    def forward(
        self, z: Tensor, sigma: Tensor, gain: Tensor, spread: Tensor, data_step: DataStep
    ) -> Tensor:
        """Improve `(B, C, *size)` images. σ, g and s are each `(B, 1, ...)`."""
        if self.channels not in (1, z.shape[1]):
            raise ValueError(
                f"this net restores images of {self.channels} channels, not of {z.shape[1]}"
            )
        errors, stiffnesses = self.log_errors.to(sigma).exp(), self.log_stiffness.to(sigma).exp()
        dual, phase = None, _smooth_phase(z) if z.is_complex() else None
        for k, stage in enumerate(self.stages):
            level = torch.hypot(sigma / gain, errors[k] * spread)
            move = data_step(z, stiffnesses[k] * (sigma / level).square()) - z
            seen = self._seen(self._blocks(z, phase), self._blocks(move, phase))
            each = level.repeat_interleave(len(seen) // len(z), 0)
            dual, correction = cast(Stage, stage).on_blocks(seen, dual, each)
            z = z + self.relaxation[k].to(sigma) * move - self._image(correction, phase, z)
        return data_step(z, stiffnesses[-1] * (sigma / level).square())

    def _blocks(self, x: Tensor, phase: Tensor | None) -> Tensor:
        """`(N, planes, samples of a block, *blocks)`. A real image has no imaginary planes."""
        if phase is not None:
            x = torch.view_as_real(x * phase.conj()).movedim(-1, 2)
        size = x.shape[-self.ndim :]
        x = x.reshape(-1, self.channels * (1 if phase is None else 2), *size)
        if any(margins := [m for n in reversed(size) for m in (0, n % BLOCK)]):
            x = functional.pad(x, margins, "replicate")
        x = x.reshape(*x.shape[:2], *(m for n in x.shape[2:] for m in (n // BLOCK, BLOCK)))
        return x.permute(0, 1, *range(3, x.ndim, 2), *range(2, x.ndim, 2)).flatten(2, 1 + self.ndim)

    def _seen(self, image: Tensor, move: Tensor) -> Tensor:
        mean = local_mean(image.mean(2))[:, :, None]
        seen = torch.cat([image - mean, _BRIGHTNESS * mean, move], 2)
        if seen.shape[1] == self.channels:
            seen = torch.stack([seen, torch.zeros_like(seen)], 2).flatten(1, 2)
        last = torch.channels_last if self.ndim == 2 else torch.channels_last_3d
        return seen.flatten(1, 2).contiguous(memory_format=last)

    def _image(self, blocks: Tensor, phase: Tensor | None, like: Tensor) -> Tensor:
        """The inverse of `_blocks`."""
        counts, ndim = blocks.shape[2:], self.ndim
        x = blocks.reshape(*like.shape[:2], 2, *[BLOCK] * ndim, *counts)
        x = x.permute(0, 1, 2, *(3 + axis + k for axis in range(ndim) for k in (ndim, 0)))
        x = x.reshape(*x.shape[:3], *(BLOCK * n for n in counts))
        for axis in range(-ndim, 0):
            x = x.narrow(axis, 0, like.shape[axis])
        real, imaginary = x.unbind(2)
        return real if phase is None else torch.complex(real, imaginary) * phase


def _logarithms(first: float, last: float, count: int) -> nn.Parameter:
    return nn.Parameter(torch.linspace(math.log(first), math.log(last), count))


def _smooth_phase(x: Tensor) -> Tensor:
    for _ in range(_PHASE_PASSES):
        x = local_mean(x)
    return x.where(x != 0, 1).sgn()
