"""A prior for a camera's noise, which is coarse, coloured and uneven, and is told how."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchtv.extend import NoiseModel
from unrolled.prior import BLOCK, Stage

BANDS = 14  # seven rings of frequencies for the luminance, and seven for the chrominance
_FAINTEST = 0.02  # of the level: an empty band has no logarithm
_MOST_CHANGE = 5.0  # levels, so that an image is left alone where it has no noise


def camera_inputs(noise: NoiseModel, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What `CameraPrior` takes, for any part of the images in which `noise` found a grain.

    Channels that are no colours of one picture become grey pictures of their own.
    """
    assert noise.grain is not None
    power, level = noise.grain.power.flatten(0, 1), noise.grain.level.flatten()
    amplitude = noise.amplitude(images.detach()).expand(images.shape)
    rings = power / level.square().clamp_min(1e-37)[:, None, None]
    if noise.grain.is_colour:
        amplitude, chroma = amplitude[:, :1], rings[:, 1:].mean(1)
    else:
        images, amplitude = (x.flatten(0, 1)[:, None] for x in (images, amplitude))
        images, level, chroma = images.expand(-1, 3, -1, -1), 3**0.5 * level, 0 * rings[:, 0]
    bands = torch.cat([rings[:, 0], chroma], 1).clamp_min(_FAINTEST**2).log() / 2
    return images, level.to(images).reshape(-1, 1, 1, 1) * amplitude, bands.to(images)


class CameraPrior(nn.Module):
    """`Stage`s on a pyramid of the image, from its coarsest level, where blotches lie, to itself.

    A filter's threshold is the local level times a learned product of powers of the bands.

    Args:
        width: Filters in each bank.
        counts: The numbers of stages at the full size, at half of it, and so on.
    """

    def __init__(self, width: int, counts: Sequence[int]) -> None:
        super().__init__()
        self.scales = nn.ModuleList(
            nn.ModuleList(Stage(3, width) for _ in range(count)) for count in counts
        )
        self.exponents = nn.Parameter(torch.zeros(sum(counts), BANDS, width))

    def forward(self, noisy: Tensor, level: Tensor, bands: Tensor) -> Tensor:
        """Denoise `(B, 3, H, W)`, given the noise's level at each pixel and its log spectrum."""
        (height, width), period = noisy.shape[-2:], BLOCK << (len(self.scales) - 1)
        margins = (0, -width % period, 0, -height % period)
        x, padded = (functional.pad(v, margins, "replicate") for v in (noisy, level))
        factors = iter(((bands / 4) @ self.exponents.to(x)).exp()[..., None, None])
        change = None
        for depth, stages in reversed(list(enumerate(self.scales))):
            small, dual = functional.avg_pool2d(x, 1 << depth), None
            local = functional.avg_pool2d(padded, BLOCK << depth)
            if change is None:
                change = torch.zeros_like(small)
            else:
                change = functional.interpolate(change, scale_factor=2, mode="bilinear")
            for stage in stages.children():
                dual, correction = stage(small - change, dual, local * next(factors))
                change = change + correction
        assert change is not None
        most = (_MOST_CHANGE * level).clamp_min(1e-18)
        return noisy - most * (change[..., :height, :width] / most).tanh()
