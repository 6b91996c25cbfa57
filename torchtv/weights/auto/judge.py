"""The network that tells which of two trial results is nearer the truth.

From a to b = a + d, the squared error changes by ‖d‖² (1 − 2c), where c = ⟨d, truth − a⟩ / ‖d‖² is
the share of d that is signal. The network predicts c. It does not know the operator. It may be told
how the step compares with the finest noise in the data, and has learned how far to believe that.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchtv._base.tensors import tiny
from torchtv.operators.transforms.colour import opponent

BLOCK = 8
_WIDTH, _NUMBERS = 48, 8


def planes(image: Tensor) -> Tensor:
    """`(B, C, *size)` as real `(B, planes, H, W)` in whole blocks, with the same sum of squares."""
    if image.is_complex():
        image = torch.cat([image.real, image.imag], 1)
    elif image.shape[1] == 3:
        image = opponent(image)
        image = torch.cat([3**0.5 * image[:, :1], image[:, 1:]], 1)
    height, width = (side - side % BLOCK for side in image.shape[-2:])
    return image[..., :height, :width].flatten(1, -3)


def evidence(
    images: Sequence[Tensor], misfits: Sequence[Tensor], excess: Tensor, *, is_rounding: bool
) -> tuple[Tensor, Tensor]:
    """What the judge sees of a step: `(N, 4, H, W)` images and `(N, 8)` numbers.

    Args:
        images: The result before a, then a and b, as `(N, 1, H, W)`.
        misfits: The logarithms of their residuals, as `(N,)`.
        excess: `(N, 2)`: the logarithms of b's weight and residual, over those that white noise
            of the measured level would lead one to expect. NaN if there is no such level.
        is_rounding: Whether the step raises Huber's δ. Otherwise it lowers the weight.
    """
    earlier, a, b = images
    detail = a - F.avg_pool2d(F.pad(a, (2, 2, 2, 2), "replicate"), 5, 1)
    fields = torch.cat([b - a, a - earlier, detail], 1)
    sizes = fields.square().mean((2, 3), keepdim=True).sqrt()
    sizes = sizes + 1e-3 * sizes[:, :1] + tiny(sizes)
    fields = torch.cat([fields / sizes, detail / sizes[:, :1] / 3], 1)
    falls = (30 * torch.stack(list(misfits), 1).diff(dim=1)).asinh() / 2
    ratios = (sizes[:, 1:] / sizes[:, :1]).flatten(1).log().clamp(-3, 3)
    is_told = excess.isfinite().all(1, keepdim=True)
    hints = torch.cat([excess[:, :1] / 2, (4 * excess[:, 1:]).asinh() / 2], 1).clamp(-3, 3)
    numbers = falls, ratios, torch.full_like(is_told, is_rounding), is_told, hints.where(is_told, 0)
    return fields.asinh().float(), torch.cat([part.float() for part in numbers], 1)


def block_means(values: Tensor) -> Tensor:
    return F.avg_pool2d(values, BLOCK)


class Judge(nn.Module):
    """Products of filter responses, a few convolutions, and a mean over the whole plane."""

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Conv2d(4, 32, 4, 2, 1, bias=False)
        self.local = nn.Sequential(
            nn.Conv2d(24, 32, 2, 2), nn.ReLU(), nn.Conv2d(32, 32, 3, 1, 1), nn.ReLU()
        )
        self.blocks = nn.ModuleList(
            [nn.Conv2d(32, _WIDTH, 2, 2), nn.Conv2d(_WIDTH, _WIDTH, 3, 1, 1)]
        )
        self.told = nn.Linear(_NUMBERS, _WIDTH)
        self.whole = nn.Sequential(
            nn.Linear(2 * _WIDTH + _NUMBERS, 64), nn.ReLU(), nn.Linear(64, _WIDTH)
        )
        self.share = nn.Sequential(nn.Conv2d(_WIDTH, 32, 1), nn.ReLU(), nn.Conv2d(32, 1, 1))

    def forward(self, fields: Tensor, numbers: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
        """c in each block and in each plane, given the blocks' `energy` of d."""
        responses = 2 * self.filters(fields.contiguous(memory_format=torch.channels_last))
        products = responses[:, 16:24] * responses[:, 24:]
        even = [responses[:, :16].square().log1p(), products * (1 + products.abs()).rsqrt()]
        x = self.blocks[0](self.local(torch.cat(even, 1))) + self.told(numbers)[..., None, None]
        x = x + self.blocks[1](x.relu())
        shares = energy / energy.sum((2, 3), keepdim=True).clamp_min(tiny(energy) ** 2)
        shares, active = shares.to(x), x.relu()
        pooled = torch.cat([(shares * active).sum((2, 3)), active.mean((2, 3)), numbers], 1)
        blocks = 0.5 + self.share((x + self.whole(pooled)[..., None, None]).relu())
        return blocks, (shares * blocks).sum((1, 2, 3))
