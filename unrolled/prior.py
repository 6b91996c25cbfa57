"""A learned regulariser: filter banks and shrinkage in place of the gradient and its norm."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchtv.extend import DataStep

BLOCK = 2  # filters move two pixels at a time, which quarters the cost
_TAPS = 3


class FilterBank(nn.Module):
    """Filters 3 samples a side with no bias, held as one matrix for Muon to orthogonalise."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0, ndim: int = 2) -> None:
        super().__init__()
        taps = _TAPS**ndim * inputs
        self.filters = nn.Parameter(torch.randn(outputs, taps) * (gain / math.sqrt(taps)))

    def forward(self, x: Tensor) -> Tensor:
        filters = self.filters.unflatten(1, (*[_TAPS] * (x.ndim - 2), -1)).movedim(-1, 1).to(x)
        convolve = functional.conv2d if x.ndim == 4 else functional.conv3d
        return convolve(x, filters, padding=_TAPS // 2)


class Stage(nn.Module):
    """One step on the coefficients p, which play the dual variable's part: returns p and S p.

    p ← p + K x, then p ← p − V max(U p − level · thresholds, 0). K reads the pixels of each block,
    and any `extras` channels more.
    """

    def __init__(self, channels: int, width: int, ndim: int = 2, extras: int = 0) -> None:
        super().__init__()
        self.analysis = FilterBank(channels * BLOCK**ndim + extras, width, 0.5, ndim)
        self.detect = FilterBank(width, width, 1.0, ndim)
        self.shrink = FilterBank(width, width, 0.5, ndim)
        self.synthesis = FilterBank(width, channels * BLOCK**ndim, 0.02, ndim)
        self.log_thresholds = nn.Parameter(torch.linspace(-3, 0.5, width))

    def forward(self, x: Tensor, dual: Tensor | None, level: Tensor) -> tuple[Tensor, Tensor]:
        dual, correction = self.on_blocks(_detail(x), dual, level)
        return dual, functional.pixel_shuffle(correction, BLOCK)

    def on_blocks(self, seen: Tensor, dual: Tensor | None, level: Tensor) -> tuple[Tensor, Tensor]:
        """The same, with each block's pixels as channels."""
        coefficients = self.analysis(seen)
        dual = coefficients if dual is None else dual + coefficients
        thresholds = self.log_thresholds.to(seen).exp().view(-1, *[1] * (seen.ndim - 2))
        dual = dual - self.shrink((self.detect(dual) - (level * thresholds).to(dual.dtype)).relu_())
        return dual, self.synthesis(dual).to(seen.dtype, memory_format=torch.contiguous_format)


class Initial(NamedTuple):
    """A `LearnedPrior` before training.

    Attributes:
        errors: The first and last cₖ.
        stiffness: Every rₖ.
        fits_first: Begin with one more data step, for a start that is far from the data.
    """

    errors: tuple[float, float]
    stiffness: float
    fits_first: bool


class LearnedPrior(nn.Module):
    """Alternate a learned `Stage` with a data step, `steps` times.

    Step k takes the estimate's error to be level = √(σ² + (cₖ s)²), s being the start's standard
    deviation. That scales its thresholds, and gives the data step the stiffness rₖ σ² / level², so
    noise-free data are kept. Nothing has a bias: scaling data and σ scales the result, an offset
    passes through, and a flat image stays flat.

    Args:
        channels: Of the image.
        width: Filters in each bank.
        steps: Stages, each with its own filters.
        initial: The values that training starts from.
    """

    def __init__(self, channels: int, width: int, steps: int, initial: Initial) -> None:
        super().__init__()
        self.size = channels, width, steps
        (most, least), stiffness, fits_first = initial
        self.stages = nn.ModuleList(Stage(channels, width) for _ in range(steps))
        self.log_errors = nn.Parameter(torch.linspace(math.log(most), math.log(least), steps))
        self.log_stiffness = nn.Parameter(torch.full((steps,), math.log(stiffness)))
        first = torch.tensor(math.log(stiffness / most**2))
        self.log_first_stiffness = nn.Parameter(first) if fits_first else None

    def forward(
        self,
        start: Tensor,
        sigma: Tensor,
        data_step: DataStep,
        origin: tuple[int, int] = (0, 0),
        variance: Tensor | None = None,
    ) -> Tensor:
        """Restore from `start`, `(B, C, H, W)`, given `sigma`, `(B, 1, 1, 1)`.

        `origin` is a pixel at which a block of the filters' grid begins. If `start` is a tile,
        `variance` is that of each channel of the whole.
        """
        height, width = start.shape[-2:]
        top, left = (at % BLOCK for at in origin)
        margins = (left, (left + width) % BLOCK, top, (top + height) % BLOCK)
        x, dual, spread = start, None, spread_of(start, variance)
        if self.log_first_stiffness is not None:
            x = data_step(x, self.log_first_stiffness.to(x).exp() * (sigma / spread).square())
        errors, stiffnesses = self.log_errors.to(x).exp(), self.log_stiffness.to(x).exp()
        for stage, error, stiffness in zip(self.stages, errors, stiffnesses, strict=True):
            level = torch.hypot(sigma, error * spread)
            dual, correction = stage(functional.pad(x, margins, "replicate"), dual, level)
            x = x - correction[..., top : top + height, left : left + width]
            x = data_step(x, stiffness * (sigma / level).square())
        return x


def _detail(x: Tensor) -> Tensor:
    """The pixels of each block as channels, less the mean of the 3×3 blocks around."""
    blocks = functional.pixel_unshuffle(x, BLOCK).unflatten(1, (x.shape[1], -1))
    mean = functional.avg_pool2d(blocks.mean(2), _TAPS, 1, _TAPS // 2, count_include_pad=False)
    return (blocks - mean[:, :, None]).flatten(1, 2).contiguous(memory_format=torch.channels_last)


def spread_of(x: Tensor, variance: Tensor | None) -> Tensor:
    """Each image's standard deviation about its channels' means, kept above zero."""
    variance = variance_of(x) if variance is None else variance.to(x.real)
    return variance.mean(1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny ** 0.5).sqrt()


def variance_of(x: Tensor) -> Tensor:
    """That of each channel of `(B, C, *size)` images."""
    if x.is_complex():
        return variance_of(x.real) + variance_of(x.imag)
    return x.var(tuple(range(2, x.ndim)), correction=0, keepdim=True)
