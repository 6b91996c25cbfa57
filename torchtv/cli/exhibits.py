"""The demo's degradations, each with the call that undoes it."""

from collections.abc import Callable
from io import BytesIO
from typing import NamedTuple

import numpy as np
import PIL.Image
import torch
from matplotlib import cbook
from torch import Tensor
from torch.nn import functional

import torchtv
from torchtv import io, psf, simulate
from torchtv.operators import Blur, Mosaic, SplineSampling, Warp


class Exhibit(NamedTuple):
    description: str
    before: Tensor  # the data, as it would be shown without restoring
    restore: Callable[[], Tensor]


def photograph() -> Tensor:
    """The portrait of Grace Hopper that matplotlib ships, halved to shed its JPEG artefacts."""
    path = cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    return functional.avg_pool2d(io.read(str(path)).data[:, :576], 2)


def _random(like: Tensor, draw: Callable[..., Tensor] = torch.randn) -> Tensor:
    return draw(like.shape, generator=torch.Generator().manual_seed(0))


def denoise(clean: Tensor) -> Exhibit:
    noisy = clean + 25 / 255 * _random(clean)
    return Exhibit("noise of 25 levels", noisy, lambda: torchtv.denoise(noisy))


def deblur(clean: Tensor) -> Exhibit:
    kernel = psf.motion(13, 30)
    blurred = Blur(kernel, boundary="reflect")(clean) + 0.005 * _random(clean)
    return Exhibit("13 pixels of motion", blurred, lambda: torchtv.deblur(blurred, kernel))


def blind(clean: Tensor) -> Exhibit:
    turn = torch.linspace(0, 4, 200)
    path = torch.stack([4 * turn.sin(), 3 * turn])
    taps = torch.arange(-8, 9)[:, None, None] - (path - path.mean(1, keepdim=True))
    rows, columns = (-2 * taps.square()).exp().unbind(1)
    shake = rows @ columns.T
    blurred = Blur(shake / shake.sum(), boundary="reflect")(clean) + 0.005 * _random(clean)
    return Exhibit("camera shake, no psf given", blurred, lambda: torchtv.deblur(blurred))


def inpaint(clean: Tensor) -> Exhibit:
    missing = _random(clean[0], torch.rand) < 0.7
    holed = clean * ~missing
    return Exhibit("70% of pixels lost", holed, lambda: torchtv.inpaint(holed, missing))


def demosaic(clean: Tensor) -> Exhibit:
    sensor = Mosaic("RGGB")
    mosaic = sensor(clean)
    return Exhibit("Bayer mosaic", sensor.H(mosaic), lambda: torchtv.demosaic(mosaic, "RGGB"))


def resample(clean: Tensor) -> Exhibit:
    shape = clean.shape[-2:]
    positions = simulate.grid(shape) + simulate.vibration(shape, amplitude=1.0)
    values = SplineSampling(positions, shape, boundary="reflect")(clean) + 0.02 * _random(clean)
    return Exhibit(
        "vibrating sensor, noise", values, lambda: torchtv.resample(values, positions, shape)
    )


def zoom(clean: Tensor) -> Exhibit:
    small = functional.avg_pool2d(clean, 2)
    blocky = functional.interpolate(small[None], scale_factor=2)[0]
    return Exhibit("half the resolution", blocky, lambda: torchtv.zoom(small, 2))


def combine(clean: Tensor) -> Exhibit:
    moves = _random(torch.empty(8, 2, 3)) * torch.tensor([0.004, 0.004, 2.0])
    moves[0] = 0
    views = Warp(torch.eye(2, 3) + moves, clean.shape[-2:])(clean).transpose(0, 1)
    frames = functional.avg_pool2d(views, 2)
    frames = frames + 0.02 * _random(frames)
    blocky = functional.interpolate(frames[:1], scale_factor=2)[0]
    return Exhibit("8 shaken half-size frames", blocky, lambda: torchtv.combine(frames, zoom=2))


def dejpeg(clean: Tensor) -> Exhibit:
    levels = (255 * clean).round().byte().movedim(0, -1).numpy()
    PIL.Image.fromarray(levels).save(file := BytesIO(), "JPEG", quality=10)
    decoded = torch.from_numpy(np.array(PIL.Image.open(file))).movedim(-1, 0) / 255
    return Exhibit("JPEG of quality 10", decoded, lambda: torchtv.dejpeg(file.getvalue()))


def decompose(clean: Tensor) -> Exhibit:
    rows, columns = simulate.grid(clean.shape[-2:]).unbind(-1)
    striped = clean + 0.1 * torch.sin(1.2 * rows + 0.9 * columns)
    return Exhibit("fine stripes", striped, lambda: torchtv.decompose(striped)[0])


ALL = (denoise, deblur, blind, inpaint, demosaic, resample, zoom, combine, dejpeg, decompose)
