"""A tiny call of every task, on scenes that are as unlike as can be."""

import io
from functools import partial

import PIL.Image
import torch

import torchtv
from torchtv import simulate
from torchtv.operators import Blur, Linear, Mosaic

PSF = torchtv.psf.gaussian(0.8)
KINDS = ("blocks", "stars", "offset", "ramp", "unequal")


def scene(kind, side, channels, seed):
    """A noisy `(C, side, side)` image that is not negative."""
    generator = torch.Generator().manual_seed(seed)
    rand = partial(torch.rand, generator=generator)
    blocks = rand(channels, 4, 4).kron(torch.ones(side // 4, side // 4))
    if kind == "stars":
        points = 3000 * rand(1, side, side) * (rand(side, side) < 0.01)
        return torch.poisson(Blur(PSF, "reflect")(20 + points.expand_as(blocks)), generator)
    if kind == "offset":
        return 400 + torch.poisson(Blur(PSF, "reflect")(300 * blocks**3), generator)
    noise = torch.randn(blocks.shape, generator=generator)
    if kind == "ramp":
        return 1e-3 * (1 + torch.linspace(0, 1, side) ** 2 + 1e-3 * noise)
    gains = 0.03 ** torch.arange(channels)[:, None, None] if kind == "unequal" else 1
    return gains * (blocks + 0.05 * noise).abs()


def call(name, images):
    """The task with its other arguments bound, on the data that `(B, C, H, W)` images give."""
    task, side = getattr(torchtv, name), images.shape[-1]
    if name == "deblur":
        return partial(task, images, psf=PSF)
    if name == "inpaint":
        holes = torch.zeros(side, side, dtype=torch.bool)
        holes[side // 3 : side // 2, side // 4 : side // 2] = True
        return partial(task, images, mask=holes)
    if name == "demosaic":
        return partial(task, Mosaic("RGGB")(images.expand(-1, 3, -1, -1)), pattern="RGGB")
    if name == "zoom":
        return partial(task, images, factor=2)
    if name == "resample":
        positions = simulate.grid((side, side)) + simulate.coloured_noise(
            (side, side), 0.3, 5, seed=0
        )
        return partial(task, images, positions=positions, shape=(side, side))
    if name == "restore":
        mean = Linear(lambda u: u + u.roll(1, -1), lambda y: y + y.roll(-1, -1))
        return partial(task, images, operator=mean)
    if name == "dejpeg":
        levels = (255 * images[0] / images[0].max()).byte().movedim(0, -1).squeeze(-1)
        PIL.Image.fromarray(levels.numpy()).save(file := io.BytesIO(), "JPEG", quality=30)
        return partial(task, file.getvalue())
    return partial(task, images)


def picture(answer):
    """The result, or the cartoon, of whatever a task gave."""
    return answer if isinstance(answer, torch.Tensor) else picture(answer[0])
