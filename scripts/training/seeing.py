"""The loss of the eye, which estimates the errors of blind deblurring's trials."""

from collections.abc import Sequence

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d, smooth_l1_loss

from torchtv.blind import taps
from torchtv.blind.trial import BLOCK, RIM, Eye, fields, trials
from training.candidates import Example, misses

_BATCH, _BLOCKS = 12, 12  # crops, and the side of each
_INVISIBLE, _SHARED = (
    3e-4,
    0.1,
)  # added to a block's error: of the variance, and of the crop's error


class EyeLoss:
    """On crops of any candidate's trial: the errors of their blocks, and of the crops' means."""

    def __init__(self, eye: Eye, taught: Sequence[Example], rng: Generator) -> None:
        self.eye, self.rng, self.lessons = eye, rng, [_lesson(own) for own in taught]

    def __call__(self) -> tuple[str, Tensor]:
        seen, true = map(torch.stack, zip(*(self._crop() for _ in range(_BATCH)), strict=True))
        found, true = self.eye(seen), true + _INVISIBLE
        means = true.mean((2, 3), keepdim=True)
        blocks = smooth_l1_loss(found, (true + _SHARED * means).log(), beta=0.5)
        off = (found.exp().mean((2, 3), keepdim=True) / ((1 + _SHARED) * means)).log()
        # A gain is a difference of two errors, which may both be off alike.
        gains = smooth_l1_loss(off[:, 1:3], off[:, :1].expand_as(off[:, 1:3]), beta=0.2)
        return "loss", (blocks + smooth_l1_loss(off, 0 * off, beta=0.3)) / 2 + gains

    def _crop(self) -> tuple[Tensor, Tensor]:
        rng = self.rng
        seen, true = self.lessons[rng.integers(len(self.lessons))]
        index, (top, left) = (
            rng.integers(len(seen)),
            rng.integers(true.shape[-1] - _BLOCKS + 1, size=2),
        )
        axes, is_transposed = [axis for axis in (1, 2) if rng.random() < 0.5], rng.random() < 0.5

        def cut(x: Tensor, step: int) -> Tensor:
            x = (
                x[index]
                .narrow(1, step * top, step * _BLOCKS)
                .narrow(2, step * left, step * _BLOCKS)
            )
            return (x.mT if is_transposed else x).flip(axes).float()

        return cut(seen, BLOCK), cut(true, 1)


@torch.no_grad()
def _lesson(own: Example) -> tuple[Tensor, Tensor]:
    """For each candidate, what the eye sees, and what it should say but for the logarithm."""
    grey, kernels = own.view().grey, [candidate.kernel for candidate in own.found]
    photo, sharp, true = map(torch.from_numpy, (own.shot.photo, own.shot.sharp, own.shot.kernel))
    squares = misses(photo, sharp, [*kernels, true], RIM).square()
    errors = avg_pool2d(squares, BLOCK) / (grey.var() * photo.max() ** 2)
    width = torch.full_like(errors[:1], (taps.width(true) + 0.3) ** 2 / 20)
    wanted = torch.broadcast_tensors(errors[:-1], errors[:1], errors[-1:], width)
    return torch.stack([fields(trials(grey, k)).half() for k in kernels]), torch.stack(wanted, 1)
