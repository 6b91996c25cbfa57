"""Fit the weights of `ct.reconstruct` and of `decompose(image, "stripes")`, on simulations.

    python scripts/calibrate_ct.py DATA

The scans are of random ellipses, half of them textured. The striped images are of DATA/photographs.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import torch
from scipy import interpolate, optimize

import quick
import torchtv
from benchmarks import phantoms
from torchtv.ct import weight
from torchtv.ct.detectors import Detectors
from torchtv.models import stripes

STEPS = np.log([0.25, 0.63, 1.6, 4])  # about √views times the noise


def decibels(error: np.ndarray | torch.Tensor) -> float:
    return -10 * math.log10(float((error**2).mean()))


def scan_curve(seed: int) -> tuple[tuple[float, int, int], interpolate.PchipInterpolator]:
    """A random scan's noise and size, and the decibels lost at each logarithm of weight / peak."""
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    side = int(rng.choice(quick.either([64, 64, 96, 128, 224], [24])))
    views = max(10, round(side * between(0.06, 1.5)))
    faults = {"noise": between(3e-4, 4e-2), "stripes": between(1e-3, 1e-2) * (seed % 3 == 0)}
    scan = phantoms.scan(seed, side, views, texture=between(0.01, 0.08) * (seed % 2), **faults)
    found = Detectors.of(scan.sinogram)
    noise = found.sigma / found.peak
    logs, scores = STEPS + math.log(0.8 * math.hypot(noise, 0.002) * math.sqrt(views)), []
    for log in logs:
        own = {"center": scan.center, "tol": 0, "max_iter": quick.either(50, 5)}
        image = torchtv.ct.reconstruct(
            scan.sinogram, scan.angles, found.peak * math.exp(log), **own
        )
        scores.append(decibels(image - scan.truth))
    return (noise, views, side), interpolate.PchipInterpolator(logs, max(scores) - np.array(scores))


def fit_scans() -> None:
    cases = [scan_curve(seed) for seed in range(1000, quick.either(1032, 1002))]

    def losses(numbers: np.ndarray) -> np.ndarray:
        lost = []
        for traits, curve in cases:
            log = math.log(weight.scan_weight(*traits, np.exp(numbers)))
            inside = np.clip(log, *curve.x[[0, -1]])
            lost.append(curve(inside) + abs(log - inside))
        return np.array(lost)

    present = np.log([weight.FACTOR, weight.FLOOR, weight.SPARSITY])
    best = optimize.minimize(
        lambda n: (abs(losses(n)) ** 1.5).mean(), present, method="Nelder-Mead"
    ).x
    for name, numbers in (("present", present), ("fitted", best)):
        lost = losses(numbers)
        print(
            f"{name}: FACTOR, FLOOR, SPARSITY = {np.exp(numbers).round(4)}; "
            f"{lost.mean():.2f} dB under the best weight, and at worst {lost.max():.2f}"
        )


def fit_stripes(data: Path) -> None:
    side, generator = quick.either(192, 32), torch.Generator().manual_seed(0)
    paths = quick.some(sorted((data / "photographs").iterdir())[::5])
    clean = torch.stack(
        [torchtv.io.read(p).data.mean(0, True)[:, : 2 * side : 2, : 2 * side : 2] for p in paths]
    )
    levels = torch.tensor([0.005, 0.02, 0.06]).repeat_interleave(len(clean)).view(-1, 1, 1, 1)
    offsets = levels * torch.randn(len(levels), 1, 1, side, generator=generator)
    striped = clean.repeat(3, 1, 1, 1) + offsets
    for factor in quick.some([5, 10, 20, 40, 80]):
        found = torchtv.decompose(striped, "stripes", strength=factor / stripes.STRIPE_FACTOR)[1]
        gains = [decibels(a - b) - decibels(b) for a, b in zip(found, offsets, strict=True)]
        print(f"STRIPE_FACTOR {factor}: {np.mean(gains):.1f} dB, and at worst {min(gains):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=["scans", "stripes"])
    arguments = quick.parse(parser)
    if arguments.only != "stripes":
        fit_scans()
    if arguments.only != "scans":
        fit_stripes(arguments.data)


if __name__ == "__main__":
    main()
