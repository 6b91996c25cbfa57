"""Measure the constants of `weight="auto"` on training photographs.

    python scripts/calibrate.py DATA [--quick]

DATA holds the training set `train400`. It prints the constants of `torchtv.weights.auto` that name
this script.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import quick
import torchtv
from torchtv import models, psf
from torchtv.calls.job import Job
from torchtv.calls.options import Options
from torchtv.metrics import psnr
from torchtv.operators import Blur
from torchtv.weights.auto.filling import mean_slope
from torchtv.weights.auto.guess import FACTORS, first_weight
from torchtv.weights.auto.trial import Trial


def best_factor(
    task: Callable[[Tensor], Tensor], clean: Tensor, weight: Tensor, reach: float
) -> float:
    """The factor on `weight`, within `reach` either way, that gives the best mean PSNR."""
    factors = reach ** torch.linspace(-1, 1, quick.either(9, 2))
    scores = [psnr(task(factor * weight), clean).mean() for factor in factors]
    return float(factors[torch.stack(scores).argmax()])


def between(low: float, high: float, like: Tensor) -> Tensor:
    """One value for each image, spread evenly on a log scale."""
    return (low * (high / low) ** torch.linspace(0, 1, len(like))).reshape(-1, 1, 1, 1)


def first_weight_factors(clean: Tensor) -> dict[str, float]:
    sigma, gain = between(0.02, 0.2, clean), between(0.002, 0.1, clean)
    noisy = {
        "gaussian": clean + sigma * torch.randn_like(clean),
        "poisson": gain * torch.poisson(clean / gain),
        "laplace": clean + sigma * torch.distributions.Laplace(0, 0.5**0.5).sample(clean.shape),
    }
    factors = {}
    for noise, data in noisy.items():
        trial = Trial.of(Job(data, models.denoising, Options(noise=noise)))
        first = first_weight(trial, (data - clean).flatten(1).std(1))
        task = partial(torchtv.denoise, data, noise=noise)
        factors[noise] = round(FACTORS[noise] * best_factor(task, clean, first, 1.4), 1)
    return factors


def impulse_weights(clean: Tensor) -> tuple[float, float]:
    """The line through the best weight against the root of the share of random values."""
    shares, best = torch.tensor([0.02, 0.1, 0.25, 0.4]), []
    for share in shares:
        noisy = torch.where(torch.rand_like(clean) < share, torch.rand_like(clean), clean)
        trial = Trial.of(Job(noisy, models.denoising, Options(noise="impulse")))
        unit = first_weight(trial, trial.contrast())
        best.append(best_factor(partial(torchtv.denoise, noisy, noise="impulse"), clean, unit, 1.8))
    slope, level = np.polyfit(shares.sqrt(), best, 1)
    return round(float(level), 2), round(float(slope), 2)


def blend(clean: Tensor) -> float:
    """Holes of three widths, each over a tenth of the image."""
    fields = [Blur(psf.gaussian(width))(torch.randn_like(clean)) for width in (1.0, 3.0, 8.0)]
    holes, clean = (
        torch.cat([field > 1.3 * field.std() for field in fields]),
        clean.repeat(3, 1, 1, 1),
    )

    def task(bending: Tensor) -> Tensor:
        return torchtv.inpaint(clean, holes, bending=bending, tol=0, max_iter=16)

    return best_factor(task, clean, 1 / mean_slope(clean), 8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    arguments = quick.parse(parser)
    files = sorted((arguments.data / "train400").iterdir())[:: 200 if arguments.quick else 20]
    clean = torch.stack([torchtv.io.read(file).data for file in files])
    clean = clean[..., :48, :48] if arguments.quick else clean
    torch.manual_seed(0)
    print("FACTORS:", first_weight_factors(clean))
    print("FIRST_WEIGHT:", impulse_weights(clean))
    print(f"BLEND: {blend(clean[::2]):.2f}")


if __name__ == "__main__":
    main()
