"""A network for a Bayer mosaic's exact samples, the one case that has nothing to denoise.

It takes one pass from the convex result, and gains more than the prior's four steps do.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchtv.learned.layers import around, blocks, channels_last, detail_of, evaluator, filters

_WIDTH, _STAGES = 48, 7
_FAINT, _FLAT = 0.01, 3e-4  # of the range: fainter detail is not scaled up; is left nearly alone
_UNMEASURED = (0, 1, 1, 1, 1, 0, 0, 1, 1, 1, 1, 0)  # in a block's red, green and blue
_GAIN = 0.25  # a convex result errs by about this share of its detail


class _Stage(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.detect, self.write = filters(_WIDTH, _WIDTH, 3, 1), filters(_WIDTH, _WIDTH, 3, 0.3)
        self.gates = nn.Conv2d(_WIDTH, _WIDTH, 1)

    def forward(self, p: Tensor) -> Tensor:
        active = self.detect(p).relu_()
        return p.add(self.write(active * self.gates(active).sigmoid_()), alpha=2)


class Bayer(nn.Module):
    """It sees detail over its local size, and the colour around, so it follows scale and offset."""

    def __init__(self) -> None:
        super().__init__()
        self.analysis, self.synthesis = filters(15, _WIDTH, 3, 1), filters(_WIDTH, 12, 3, 0.02)
        self.stages = nn.Sequential(*(_Stage() for _ in range(_STAGES)))

    def forward(self, images: Tensor) -> Tensor:
        """The error in `(N, 3, H, W)` images of unit range and even sides, with red at (0, 0)."""
        detail, means = detail_of(blocks(images)), around(F.avg_pool2d(images, 2))
        energy = around(around(detail.square().mean(1, keepdim=True)))
        size = (energy + _FAINT**2).sqrt()
        grey = detail.unflatten(1, (3, 4)).mean(1).repeat(1, 3, 1, 1)
        # Colours differ little in their detail, and that difference is where the errors lie.
        seen = torch.cat(
            [grey.lerp(detail, 3) / size, 4 * (means - means.mean(1, keepdim=True))], 1
        )
        error = self.synthesis(self.stages(self.analysis(channels_last(seen))))
        error = error * error.new_tensor(_UNMEASURED)[:, None, None]
        return F.pixel_shuffle(
            (_GAIN * size * energy / (energy + _FLAT**2) * error).contiguous(), 2
        )

    def improved(self, images: Tensor, scale: Tensor, red: tuple[int, int]) -> Tensor:
        """Images of this range less their error, as the mean of four views errs least."""
        planes = (images - images.detach().mean((1, 2, 3), keepdim=True)) / scale
        network, dtype = evaluator(self, self.analysis.weight.dtype, planes)
        height, width = planes.shape[2:]
        margins = red[1], (red[1] + width) % 2, red[0], (red[0] + height) % 2
        mode = "reflect" if min(height, width) > 2 else "replicate"
        planes = F.pad(planes.to(dtype), margins, mode)

        def turned(x: Tensor) -> Tensor:
            """By 180°, which brings blue to the corner; so a rim is added, and cut off again."""
            return network(F.pad(x.flip(2, 3), (1, 1, 1, 1), mode))[..., 1:-1, 1:-1].flip(2, 3)

        errors = [network(planes)]
        if not self.training:
            errors += [turned(planes), network(planes.mT).mT, turned(planes.mT).mT]
        error = torch.stack(errors).mean(0)[..., red[0] :, red[1] :][..., :height, :width]
        return images - scale * error.to(images.dtype)
