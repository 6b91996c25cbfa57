"""Fit how far the floor under an image's patches is believed to be noise.

    python scripts/calibrate_grain.py DATA [--quick]

DATA holds the training set `cbsd68`. Its photographs are taken clean, with white noise, with
blurred or interpolated noise, and through a simulated camera. It prints `BELIEF` of
`torchtv.noise.floor`.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from camera import framed, log_uniform, photograph, stored, uniform
from scipy.optimize import minimize
from torch import Tensor
from torch.nn import functional

import quick
import torchtv
from torchtv.noise.fit import fit_noise
from torchtv.noise.floor import BELIEF, Floor, middle
from torchtv.noise.grain import floors, ring_energies
from torchtv.operators import Blur

SIDE = 256
HARMLESS = 3 / 255  # an amplitude below which a mistake hardly shows in the result


def pairs(scene: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Pictures of one scene, each with its noise."""
    for _ in range(4):
        noisy, clean = photograph(framed(scene, SIDE, log_uniform(2, 8)))
        yield noisy, noisy - clean
    for magnification in (1, log_uniform(1, 2)):
        clean = framed(scene, SIDE, magnification)
        yield stored(clean), stored(clean) - clean
    clean = framed(scene, SIDE, log_uniform(1, 1.5))
    noise = log_uniform(0.004, 0.06) * torch.randn_like(clean)
    yield clean + noise, noise
    clean = framed(scene, SIDE, log_uniform(1, 3)).mean(0, keepdim=True)
    if torch.rand(()) < 0.5:
        noise = Blur(torchtv.psf.gaussian(uniform(0.5, 1.5)))(torch.randn_like(clean))
    else:
        coarse = torch.randn(1, 1, *[round(SIDE / uniform(1.3, 3))] * 2)
        noise = functional.interpolate(coarse, SIDE, mode="bicubic")[0]
    noise *= log_uniform(0.02, 0.12) / noise.std()
    yield clean + noise, noise


def floor_of(image: Tensor) -> Floor | None:
    return floors(image[None], None, len(image), np.zeros(1))[0]


def fine_power(image: Tensor) -> float:
    return float(fit_noise(image[None]).middle_power().mean())


def amplitude(noise: Tensor) -> float:
    """That of the luminance at middle frequencies, over the whole image."""
    energy = ring_energies(noise[None], len(noise))[0]
    return float(np.sqrt(middle(energy[0, 0].mean(0).numpy())))


def fit(cases: list[tuple[Floor, float, float]]) -> np.ndarray:
    def loss(belief: np.ndarray) -> float:
        read = np.sqrt([middle(own.believed(fine, belief)[0]) for own, fine, _ in cases])
        true = np.array([level for *_, level in cases])
        errors = np.log(np.hypot(read, HARMLESS) / np.hypot(true, HARMLESS))
        return float(np.mean(np.hypot(errors, 0.2)) + 1e-4 * belief[1:] @ belief[1:])

    return minimize(loss, np.zeros(len(BELIEF)), method="BFGS", tol=1e-4).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    arguments = quick.parse(parser)
    files = sorted((arguments.data / "cbsd68").iterdir())[: quick.either(None, 1)]
    scenes = [torchtv.io.read(file).data for file in files]
    torch.manual_seed(0)
    cases = [
        (own, fine_power(image), amplitude(noise))
        for scene in scenes
        for image, noise in pairs(scene)
        if (own := floor_of(image)) is not None
    ]
    print("BELIEF:", tuple(fit(cases).round(2).tolist()))


if __name__ == "__main__":
    main()
