"""Random patches of clean images."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torchvision.transforms import v2

from torchtv.extend import whole


def patches(
    size: int | tuple[int, int, int],
    *,
    shrink: tuple[float, float] = (1.0, 1.0),
    vivid: float = 0.0,
) -> nn.Module:
    """A transform that cuts a square patch, and turns and mirrors it at random.

    Args:
        size: Its side, in pixels, or a volume's (depth, side, side). With one number, a volume
            keeps all its slices.
        shrink: Half the patches are reduced by a factor in this range. Factors near 2 restore the
            sharp colour edges that JPEG files lack.
        vivid: The share of colour patches that are given strong, unnatural colours.
    """
    steps = [_Patch(size, shrink), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()]
    return v2.Compose([*steps, _Vivid(vivid)] if vivid else steps)


def uniform(low: float, high: float, generator: torch.Generator | None = None) -> float:
    return low + (high - low) * float(torch.rand((), generator=generator))


class _Patch(nn.Module):
    def __init__(self, size: int | tuple[int, int, int], shrink: tuple[float, float]) -> None:
        super().__init__()
        self.depth, self.shrink = None, shrink
        if isinstance(size, Sequence):
            if len(size) != 3 or size[1] != size[2]:
                raise ValueError(f"size must be one side, or (depth, side, side), not {size!r}")
            self.depth, size = whole(size[0], "size"), size[1]
        self.size = whole(size, "size")

    def forward(self, image: Tensor) -> Tensor:
        shortest = min(image.shape[-2:])
        if shortest < self.size:
            raise ValueError(
                f"an image of shape {tuple(image.shape)} is smaller than the patch size "
                f"{self.size}: use smaller patches"
            )
        if self.depth is not None:
            image = _slices(image, self.depth)
        factor = uniform(*self.shrink) if uniform(0, 1) < 0.5 else 1
        side = min(round(self.size * factor), shortest)
        top, left = (int(torch.randint(n - side + 1, ())) for n in image.shape[-2:])
        patch = image[..., top : top + side, left : left + side]
        patch = patch if side == self.size else self._resized(patch)
        return patch.mT if uniform(0, 1) < 0.5 else patch

    def _resized(self, patch: Tensor) -> Tensor:
        if patch.is_complex():
            return torch.complex(self._resized(patch.real), self._resized(patch.imag))
        return v2.functional.resize(patch, [self.size] * 2, v2.InterpolationMode.BICUBIC)

    def extra_repr(self) -> str:
        return f"size={self.size}, shrink={self.shrink}"


def _slices(volume: Tensor, depth: int) -> Tensor:
    if volume.ndim < 4 or volume.shape[-3] < depth:
        raise ValueError(
            f"patches {depth} slices deep need volumes (C, D, H, W) at least as deep, not "
            f"{tuple(volume.shape)}"
        )
    return volume.narrow(-3, int(torch.randint(volume.shape[-3] - depth + 1, ())), depth)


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
