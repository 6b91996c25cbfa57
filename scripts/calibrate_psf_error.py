"""Fit how much more to smooth where a psf has removed less than it claims to.

    python scripts/calibrate_psf_error.py DATA [--quick]

DATA holds `train400`. Its crops are blurred, and deblurred with the right psf and with wider ones.
For each pair of `PLAUSIBLE` and `UNEXPLAINED_FACTOR` in `torchtv.weights.auto`, it prints what the
right psfs lose, and how often and how far a wrong one then ends below its input.
"""

import argparse
import itertools
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import torchtv
from torchtv import models, psf
from torchtv.calls.job import Job
from torchtv.calls.options import Options
from torchtv.metrics import psnr
from torchtv.operators import Blur
from torchtv.weights.auto import psf_error, strength
from torchtv.weights.auto.guess import first_weight
from torchtv.weights.auto.trial import Trial

BLURS = (
    lambda scale: psf.gaussian(1.5 * scale),
    lambda scale: psf.disk(3 * scale),
    lambda scale: psf.motion(9 * scale, 30),
)
RISES = 3.0 ** np.arange(6)
GRID = list(itertools.product((1.0, 1.5, 2.0, 3.0), (1.0, 2.0, 4.0, 8.0)))


def gains(clean: Tensor, blurred: Tensor, kernel: Tensor) -> np.ndarray:
    """`(1 + len(GRID), B)`: the gain over the input with no such floor, and then with each."""
    with mock.patch.object(strength, "UNEXPLAINED_FACTOR", 0):
        info = torchtv.deblur(blurred, kernel, tol=0, max_iter=0, return_info=True)[1]
    solve = partial(torchtv.deblur, blurred, kernel, tol=3e-3, max_iter=80)
    curves = np.array(
        [psnr(solve(rise * info.weight), clean) - psnr(blurred, clean) for rise in RISES]
    )
    trial = Trial.of(Job(blurred, partial(models.deblurring, psf=kernel), Options()))
    rows = [curves[0]]
    for plausible, factor in GRID:
        with mock.patch.object(psf_error, "PLAUSIBLE", plausible):
            level = psf_error.unexplained_level(blurred, kernel, info.sigma)
        rises = (first_weight(trial, factor * level) / info.weight).clamp_min(1).log()
        rows.append([np.interp(r, np.log(RISES), c) for r, c in zip(rises, curves.T, strict=True)])
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--quick", action="store_true", help="a few cases, to see that it runs")
    arguments = parser.parse_args()
    files = sorted((arguments.data / "train400").iterdir())[:: 200 if arguments.quick else 40]
    clean = torch.stack([torchtv.io.read(file).data[:, 40:136, 40:136] for file in files])
    warnings.simplefilter("ignore", torchtv.ConvergenceWarning)
    torch.manual_seed(0)
    right, wrong = [], []
    cases = list(itertools.product(BLURS, (0.003, 0.015)))
    for blur, sigma in cases[: 1 if arguments.quick else None]:
        blurred = Blur(blur(1), "reflect")(clean) + sigma * torch.randn_like(clean)
        right.append(gains(clean, blurred, blur(1)))
        wrong += [gains(clean, blurred, blur(scale)) for scale in (1.15, 1.3)]
    exact, off = np.concatenate(right, 1), np.concatenate(wrong, 1)
    for pair, own, other in zip([None, *GRID], exact, off, strict=True):
        print(
            f"{pair}: right psfs lose {np.mean(exact[0] - own):.3f} dB; wrong ones gain "
            f"{other.mean():.2f}, and {np.mean(other < 0):.0%} lose, {-other.min():.1f} at worst"
        )


if __name__ == "__main__":
    main()
