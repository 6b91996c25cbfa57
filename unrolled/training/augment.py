"""Random patches of clean images."""

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from torchtv.extend import whole


def patches(
    size: int, *, shrink: tuple[float, float] = (1.0, 1.0), vivid: float = 0.0
) -> nn.Module:
    """A transform that cuts a square patch, and turns and mirrors it at random.

    Args:
        size: Its side, in pixels.
        shrink: Half the patches are reduced by a factor in this range. Factors near 2 restore the
            sharp colour edges that JPEG files lack.
        vivid: The share of colour patches that are given strong, unnatural colours.
    """
    steps = [_Patch(size, shrink), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()]
    return v2.Compose([*steps, _Vivid(vivid)] if vivid else steps)


def uniform(low: float, high: float, generator: torch.Generator | None = None) -> float:
    return low + (high - low) * float(torch.rand((), generator=generator))


class _Patch(nn.Module):
    def __init__(self, size: int, shrink: tuple[float, float]) -> None:
        super().__init__()
        self.size, self.shrink = whole(size, "size"), shrink

    def forward(self, image: Tensor) -> Tensor:
        shortest = min(image.shape[-2:])
        if shortest < self.size:
            raise ValueError(
                f"an image of shape {tuple(image.shape)} is smaller than the patch size "
                f"{self.size}: use smaller patches"
            )
        factor = uniform(*self.shrink) if uniform(0, 1) < 0.5 else 1
        side = min(round(self.size * factor), shortest)
        top, left = (int(torch.randint(n - side + 1, ())) for n in image.shape[-2:])
        patch = v2.functional.resized_crop(
            image, top, left, side, side, [self.size] * 2, v2.InterpolationMode.BICUBIC
        )
        return patch.mT if uniform(0, 1) < 0.5 else patch

    def extra_repr(self) -> str:
        return f"size={self.size}, shrink={self.shrink}"


class _Vivid(nn.Module):
    """Recolour a share of RGB images, and leave any others as they are."""

    def __init__(self, share: float) -> None:
        super().__init__()
        jitter = v2.ColorJitter(saturation=(1.0, 4.0), hue=0.5)
        self.recolour = v2.RandomApply([jitter, v2.RandomChannelPermutation(), _Tint()], share)

    def forward(self, image: Tensor) -> Tensor:
        return self.recolour(image) if image.shape[-3] == 3 else image


class _Tint(nn.Module):
    """Give each channel a tone curve of its own, and at times edges that the others lack."""

    def forward(self, image: Tensor) -> Tensor:
        image = image.clamp(0, 1) ** (0.5 * torch.randn(3, 1, 1)).exp()
        if uniform(0, 1) < 0.3:
            layer = image.mean(0).flip(-2, -1)
            image = image + 0.5 * torch.randn(3, 1, 1) * (layer - layer.mean())
        return image.clamp(0, 1)
