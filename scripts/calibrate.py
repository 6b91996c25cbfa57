"""Measure the constants of `weight="auto"` on training photographs.

    python scripts/calibrate.py DATA

DATA holds the training set `train400`. It prints the `FACTORS` of `torchtv.tasks.weights.guess`
and the `UNSEEN_CORRELATION` of `torchtv.tasks.weights.auto`.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import torchtv
from torchtv import models, psf
from torchtv.calls.job import Job
from torchtv.calls.options import Options
from torchtv.metrics import psnr
from torchtv.operators import Blur
from torchtv.weights.auto.guess import FACTORS, first_weight
from torchtv.weights.auto.rule import UNSEEN_CORRELATION
from torchtv.weights.auto.trial import Trial


def best_factor(noisy: Tensor, clean: Tensor, weight: Tensor, noise: str, reach: float) -> float:
    """The factor on `weight`, within `reach` either way, that gives the best mean PSNR."""
    factors = reach ** torch.linspace(-1, 1, 13)
    scores = [psnr(torchtv.denoise(noisy, f * weight, noise=noise), clean).mean() for f in factors]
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
        factors[noise] = round(FACTORS[noise] * best_factor(data, clean, first, noise, 1.7), 1)
    return factors


def unseen_correlation(clean: Tensor) -> float:
    """Dim scenes through detectors that spread a photon over 0 to half a pixel."""
    gain = between(0.003, 0.05, clean)
    widths = torch.linspace(0.2, 0.5, len(clean))[torch.randperm(len(clean))]
    spread = Blur(torch.stack([psf.gaussian(float(w), 3)[None] for w in widths]), "reflect")
    scene = Blur(psf.gaussian(0.7), "reflect")(clean).square()
    noisy = spread(gain * torch.poisson(scene / gain)).clamp_min(0)
    weight = torchtv.denoise(noisy, noise="poisson", return_info=True)[1].weight
    return best_factor(noisy, spread(scene), weight / UNSEEN_CORRELATION, "poisson", 1.6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    files = sorted((parser.parse_args().data / "train400").iterdir())[::10]
    clean = torch.stack([torchtv.io.read(file).data for file in files])
    torch.manual_seed(0)
    print("FACTORS:", first_weight_factors(clean))
    print(f"UNSEEN_CORRELATION: {unseen_correlation(clean):.2f}")


if __name__ == "__main__":
    main()
