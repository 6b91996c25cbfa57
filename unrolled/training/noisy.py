"""Examples for a denoiser, from noisy images alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from torchtv.extend import as_finite, probe
from unrolled.training.examples import Example, Transform
from unrolled.training.recorruption import Noise

_ADDED = 0.7  # the noise added to an input, over its own
_MARGIN = 16  # pixels that a window is larger than a patch
_STRIP = 8  # one row in so many is held out

# The difference of repeated frames: over that which noise makes; and in blocks, over their sum.
_LEAST_CHANGE, _MOST_CHANGE, _COARSE_CHANGE, _BLOCK = 0.7, 1.2, 0.25, 16


@dataclass(frozen=True)
class SelfSupervised:
    """Examples for `denoise` from noisy images, with no clean one.

    Each image y has its noise measured: how it grows with the signal, and how neighbours are
    correlated. With n a new draw of such noise, y + α n is the input and y − n / α the target.
    Their noises are uncorrelated, so the squared error is that against the clean image, plus a
    constant (recorrupted-to-recorrupted).

    Repeated frames of a still scene need no such model. One is the input and the mean of the
    others the target (Noise2Noise), which holds for any noise of zero mean.

    Args:
        repeated: By default, images that follow one another and differ only by their noise are
            taken as repeated frames. With False none are. With True each image is a stack of
            them, `(F, C, H, W)`.

    References:
        T. Pang, H. Zheng, Y. Quan and H. Ji, "Recorrupted-to-Recorrupted: unsupervised deep
        learning for image denoising", CVPR 2021.
        J. Lehtinen et al., "Noise2Noise: learning image restoration without clean data", ICML 2018.
    """

    repeated: bool | None = None

    def measure(self, images: Sequence[Tensor], transform: Transform) -> "list[_Frames]":
        """The scenes with their noise, which `Examples` asks for once."""
        scenes: list[tuple[list[Tensor], Noise]] = []
        for number, image in enumerate(images):
            frames = self._frames(image, f"noisy image {number}")
            if self.repeated is None and scenes and _is_repeat(frames, *scenes[-1]):
                scenes[-1][0].append(frames)
                continue
            scenes.append(([frames], noise := Noise.of(frames[:1])))
            if not (self.repeated or noise.model.sigma > 0):
                raise ValueError(f"noisy image {number} shows no noise to learn from: leave it out")
        return [
            _Frames(torch.cat(own) if own[1:] else own[0], noise, _patch(own[0][0], transform))
            for own, noise in scenes
        ]

    def _frames(self, image: Tensor, name: str) -> Tensor:
        frames = as_finite(image, name).detach()
        frames = frames if self.repeated else frames[None]
        if frames.ndim not in (4, 5) or (self.repeated and len(frames) < 2):
            form = "(F, C, H, W), with two frames or more" if self.repeated else "(C, H, W)"
            raise ValueError(f"{name} must be {form}, not {tuple(image.shape)}")
        if not (frames.is_floating_point() or frames.is_complex()):
            raise TypeError(f"{name} must be a floating tensor, not {image.dtype}")
        return frames


def _is_repeat(frame: Tensor, earlier: list[Tensor], noise: Noise) -> bool:
    """Whether it differs as much as noise does, and no more, at fine and at coarse scales."""
    first = earlier[0]
    if frame.shape != first.shape:
        return False
    expected = 2**0.5 * noise.draw(first, probe(first)).std()
    is_new = all((frame - other).std() > _LEAST_CHANGE * expected for other in earlier)
    change, scene = (_coarse(x).var() for x in (frame - first, frame + first))
    is_still = change < _COARSE_CHANGE**2 * scene
    return is_new and bool(is_still and (frame - first).std() < _MOST_CHANGE * expected)


def _coarse(image: Tensor) -> Tensor:
    planes = (image.abs() if image.is_complex() else image).flatten(0, -3)
    return functional.avg_pool2d(planes, _BLOCK, ceil_mode=True)


def _patch(image: Tensor, transform: Transform) -> tuple[int, ...]:
    """The size of a box that holds a patch, however it is turned."""
    *depth, height, width = transform(image).shape[1:]
    return (*depth, *[max(height, width)] * 2)


@dataclass(frozen=True)
class _Frames:
    """One frame or several of a scene, `(F, C, *size)`, and the size of the patches to be cut."""

    frames: Tensor
    noise: Noise
    patch: tuple[int, ...]

    def example(self, transform: Transform) -> Example:
        # The noise is drawn before the transform, which turns its correlation with the picture.
        frames, sigma = self._window(), self.noise.model.sigma[0].float()
        if len(frames) == 1:
            white = torch.randn(frames.shape, dtype=frames.dtype).to(frames)
            drawn = self.noise.draw(frames, white)
            given, target = (frames + _ADDED * drawn)[0], (frames - drawn / _ADDED)[0]
            sigma = sigma * math.hypot(1, _ADDED)
        else:
            given = frames[int(torch.randint(len(frames), ()))]
            target = (frames.sum(0) - given) / (len(frames) - 1)
        given, target = transform(torch.cat([given, target])).chunk(2)
        return Example((given,), sigma, target)

    def parted(self) -> "tuple[_Frames, _Frames] | None":
        height = self.frames.shape[-2]
        if height < 3 * self.patch[-2]:
            return None
        rows = max(height // _STRIP, self.patch[-2])
        most, strip = self.frames.split([height - rows, rows], -2)
        return replace(self, frames=most), replace(self, frames=strip)

    def _window(self) -> Tensor:
        """A random part with room for a patch: noise for a whole image would take far longer."""
        window = self.frames
        for axis, side in enumerate(self.patch, 2):
            length = min(side + _MARGIN, window.shape[axis])
            first = int(torch.randint(window.shape[axis] - length + 1, ()))
            window = window.narrow(axis, first, length)
        return window
