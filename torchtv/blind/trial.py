"""A kernel's trial deconvolution: right, it leaves sparse edges; wrong, it rings and overshoots."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchtv._base.tensors import abs2
from torchtv.blind import taps
from torchtv.blind.edges import periodic_extension
from torchtv.operators import Gradient
from torchtv.operators.grid import fast_size, grid_fft, grid_ifft

BLOCK, RIM = 8, 16
_DAMPINGS, _FLAT, _TINY = (0.015, 0.015, 0.1), 0.02, 1e-10


def trials(grey: Tensor, kernel: Tensor) -> Tensor:
    """The picture at unit variance; filtered with the kernel; with it turned; and more gently.

    Turned by 180°, a kernel has the same power spectrum, so only a trial tells the two apart.
    """
    grey = (grey - grey.median()) / (grey.std() + _TINY)
    grid = [fast_size(n + k + 8) for n, k in zip(grey.shape, kernel.shape, strict=True)]
    data, blur = periodic_extension(grey, grid), taps.transfer(kernel, grid)
    damping = grey.new_tensor(_DAMPINGS)[:, None, None] * Gradient().spectrum(data, tuple(grid))
    filters = torch.stack([blur.conj(), blur, blur.conj()]) * (abs2(blur) + damping).reciprocal()
    images = torch.cat([data[None], grid_ifft(filters * grid_fft(data, grid), grid, data)])
    return images[:, : grey.shape[0], : grey.shape[1]]


def statistics(images: Tensor) -> Tensor:
    """Of `trials`: eight measures of their sparsity, and seven of their size."""
    images = images[:, BLOCK:-BLOCK, BLOCK:-BLOCK]
    energy, levels = Gradient()(images).square().sum(1).flatten(1), images.flatten(1)
    power = energy.mean(1, keepdim=True) + _TINY
    given, own, turned, smooth = (energy / power + _FLAT).log().mean(1)
    strong = (energy / power).sqrt().mean(1).add(_TINY).log()
    ink = (levels.square() / (levels.square().mean(1, True) + _TINY) + _FLAT).log().mean(1)
    ringing = (energy / power[0] + 0.1).log().mean(1)
    overshoot = (levels[3] - levels[3].clamp(levels[0].amin(), levels[0].amax())).abs().mean()
    sparsity = [own - given, smooth - given, 3 * (own - turned), ink[3] - ink[0]]
    sparsity += [3 * (strong[1] - strong[0]), 10 * (strong[1] - strong[2]), ink[1] - ink[2]]
    sizes = [power[1, 0] / power[0, 0], power[1, 0] / power[3, 0], power[0, 0]]
    sizes += [(levels[1] - levels[0]).std() + 0.02]
    others = [ringing[3] - ringing[0], given, ink[0], (100 * overshoot).asinh()]
    return torch.cat([5 * torch.stack(sparsity), torch.stack(others), torch.stack(sizes).log()])


def fields(images: Tensor) -> Tensor:
    """What the `Eye` sees of `trials`, inside their rim."""
    (photo, own, _, smooth), rim = images, min(RIM, min(images.shape[1:]) // 4)
    details = images[:2] - F.avg_pool2d(images[:2], 5, 1, 2, count_include_pad=False)
    seen = torch.cat([details, torch.stack([own - photo, own - smooth, own / 8])])
    return (8 * seen[:, rim:-rim, rim:-rim]).asinh() / 1.5


class Eye(nn.Module):
    """Gives the logarithms, in each block, of three squared errors and of the blur's squared width.

    The errors are those of the trial, of the picture, and of a trial with the true psf.
    """

    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList([nn.Conv2d(5, 24, 4, 2, 1), nn.Conv2d(24, 48, 2, 2)])
        self.down.append(nn.Conv2d(48, 64, 2, 2))
        self.look = nn.ModuleList(nn.Conv2d(n, n, 3, 1, 1) for n in (24, 48, 48, 64, 64))
        self.whole, self.out = nn.Conv2d(64, 64, 1), nn.Conv2d(64, 4, 1)

    def forward(self, seen: Tensor) -> Tensor:
        x = self.down[0](seen.contiguous(memory_format=torch.channels_last)).abs()
        x = self.down[1](x + self.look[0](x).relu())
        x = self.down[2](x + self.look[2](self.look[1](x).relu()))
        x = x + self.look[3](x.relu())
        x = x + self.look[4]((x + self.whole(x.relu().mean((2, 3), keepdim=True))).relu())
        return 3 * self.out(x.relu()) - 3

    def summary(self, images: Tensor) -> Tensor:
        """Of `trials`: the gain, the error, the shortfall, the picture's error, and the width."""
        own, given, best, width = self(fields(images)[None])[0].exp().mean((1, 2)).log()
        return torch.stack([2 * (given - own), own + 3, 2 * (own - best), given + 3, width + 1])
