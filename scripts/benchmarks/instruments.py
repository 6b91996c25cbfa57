"""Small simulated instruments to train on, and deepinv's network for them."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import quick
import torchtv
import unrolled
from benchmarks import kspace
from simulator import natural
from torchtv.operators import Blur, CartesianFourier, Operator, Radon
from unrolled.degradations import Measured

SIDE = 64


class Instrument(NamedTuple):
    """What is trained on, how it is measured, and the `(N, C, *size)` images that score."""

    images: Sequence[Tensor]
    cut: Callable[[Tensor], Tensor]
    measure: Measured
    unseen: Tensor
    weight: float
    """Where the search for TV's best weight begins."""

    batch_size: int = 4


def mri(data: Path) -> Instrument:
    """Photographs with a smooth random phase, by 4 coils and a quarter of the lines."""
    size, patch = (SIDE, SIDE), unrolled.patches(SIDE)
    scanner = CartesianFourier(kspace.pattern(size, "lines", 4, centre=6), kspace.loops(size, 4))

    def with_phase(image: Tensor) -> Tensor:
        return image * kspace.smooth_phase(size, 1.0) * torch.exp(1j * math.tau * torch.rand(()))

    images, unseen = _photographs(data)
    phased = torch.stack([with_phase(image) for image in unseen])
    measure = Measured(scanner, (0.01, 0.01))
    return Instrument(images, lambda image: with_phase(patch(image)), measure, phased, 0.002)


def ct(_: Path) -> Instrument:
    """Simulated bodies from 20 parallel views, with noise of about 1% of a ray's sum."""

    def organs(seeds: range) -> list[Tensor]:
        drawn = (natural.organs(np.random.default_rng(seed), (SIDE, SIDE)) for seed in seeds)
        return [torch.tensor(body).float()[None] for body in quick.some(drawn)]

    scanner = Radon(torch.arange(20) * math.pi / 20, (SIDE, SIDE), math.ceil(SIDE * 2**0.5))
    measure, unseen = Measured(scanner, (0.25, 0.25)), torch.stack(organs(range(1000, 1016)))
    return Instrument(organs(range(1000)), unrolled.patches(SIDE), measure, unseen, 0.9)


def volume(_: Path) -> Instrument:
    """Simulated cells under a confocal microscope, with 100 photons at the brightest voxel."""

    def cells(seed: int, size: tuple[int, ...]) -> Tensor:
        scene = torch.tensor(natural.cells(np.random.default_rng(seed), size)).float()[None]
        return scene.clamp_min(0) / scene.max()

    psf = torchtv.psf.confocal((7, 7, 7), (0.15, 0.06, 0.06))
    measure = Measured(Blur(psf, "reflect", ndim=3), gain=(0.01, 0.01))
    images = [cells(seed, (20, 48, 48)) for seed in range(quick.either(100, 1))]
    size = quick.either((16, 48, 48), (8, 16, 16))
    unseen = torch.stack([cells(1000 + seed, size) for seed in range(quick.either(6, 1))])
    return Instrument(images, unrolled.patches((12, 32, 32)), measure, unseen, 0.02, batch_size=2)


def _photographs(data: Path) -> tuple[list[Tensor], Tensor]:
    """train400, and the middle of each image of Set12 at a size of 128."""

    def middle(path: Path) -> Tensor:
        image = nn.functional.adaptive_avg_pool2d(torchtv.io.read(path).data, 2 * SIDE)
        return image[:, SIDE // 2 : -SIDE // 2, SIDE // 2 : -SIDE // 2]

    training, scored = (sorted((data / name).glob("*.png")) for name in ("train400", "set12"))
    images = [torchtv.io.read(path).data for path in quick.some(training)]
    return images, torch.stack([middle(path) for path in quick.some(scored)])


class MoDL(nn.Module):
    """deepinv's MoDL, with a DnCNN that is small enough to learn in minutes."""

    def __init__(self, operator: Operator, like: Tensor, width: int = 24, steps: int = 4) -> None:
        import deepinv

        super().__init__()
        planes = 2 if like.is_complex() else 1
        denoiser = deepinv.models.DnCNN(planes, planes, depth=4, nf=width, pretrained=None)
        nn.init.zeros_(denoiser.out_conv.weight)  # so it starts as the identity, and learns sooner
        self.net = deepinv.models.MoDL(denoiser, steps)
        self.norm = operator.norm(like.shape, dtype=like.dtype)
        self.is_complex = like.is_complex()
        with torch.no_grad():
            for step in self.net.params_algo["stepsize"]:
                step.fill_(20.0 if like.is_complex() else 100.0)

    def forward(self, data: Tensor, operator: Operator) -> Tensor:
        import deepinv

        physics = deepinv.physics.LinearPhysics(
            lambda x, **_: self._planes(operator(self._image(x))) / self.norm,
            lambda y, **_: self._planes(operator.adjoint(self._image(y))) / self.norm,
            max_iter=8,
            solver="CG",
            implicit_backward_solver=False,  # which is wrong at so few iterations
        )
        return self._image(self.net(self._planes(data) / self.norm, physics))

    def _planes(self, x: Tensor) -> Tensor:
        return torch.cat([x.real, x.imag], 1) if self.is_complex else x

    def _image(self, planes: Tensor) -> Tensor:
        return torch.complex(*planes.chunk(2, 1)) if self.is_complex else planes
