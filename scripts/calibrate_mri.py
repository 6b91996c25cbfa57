"""Fit the weight of `mri.reconstruct`, and its spacing of frames, on simulated scans.

    python scripts/calibrate_mri.py DATA

DATA holds photographs/. Each scan is of a photograph inside an oval, with random coils, pattern
and noise. Series are of such a picture whose middle beats.
"""

import argparse
import math
import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

import quick
import torchtv
from benchmarks import kspace
from torchtv.calls.options import Options
from torchtv.mri import reconstruction

STEPS = math.log(1.6) - math.log(2.3) * np.arange(6)  # logarithms of the weight over its unit
SPACINGS = (1.0, 0.5, 0.25, 0.125)


def subject(path: Path, side: int) -> Tensor:
    grey = torchtv.io.read(path).data.mean(0)
    crop = random.randint(min(grey.shape) // 3, min(grey.shape))
    top, left = (random.randint(0, length - crop) for length in grey.shape)
    image = interpolate(grey[None, None, top : top + crop, left : left + crop], side, mode="area")
    rows, columns = kspace.axes((side, side))
    radius = (rows / random.uniform(0.7, 1)).hypot(columns / random.uniform(0.6, 1))
    return image[0, 0] / image.max() * ((1 - radius) * side / 2).clamp(0, 1)


def beating(image: Tensor, frames: int) -> Tensor:
    places = torch.stack(kspace.axes(image.shape)[::-1], -1)
    reach = torch.exp(-places.square().sum(-1, keepdim=True) / random.uniform(0.05, 0.3))
    beat = random.uniform(0.1, 0.3) * torch.linspace(0, 2 * math.pi, frames).sin()
    grids = places * (1 + beat[:, None, None, None] * reach)
    return grid_sample(image.expand(frames, 1, -1, -1), grids, align_corners=True)[:, 0]


def scanned(image: Tensor) -> Tensor:
    shape, count = image.shape[-2:], random.choice([1, 4, 8, 8])
    kind = random.choice(["lines", "points", "regular"][: 2 if count == 1 else 3])
    speed = random.choice([1, 2, 3, 4] if kind != "points" else [3, 5, 8])
    maps, frames = kspace.loops(shape, count), image.reshape(-1, *shape)
    sigma, phase = 10 ** random.uniform(-2.4, -1.1), kspace.smooth_phase(shape, 0.7)
    mixing = kspace.coupling(count) if random.random() < 0.5 else None
    masks = [kspace.pattern(shape, kind, speed, 14, at) for at in range(len(frames))]
    scans = [
        kspace.scan(phase * frame, maps, mask, sigma, mixing)
        for frame, mask in zip(frames, masks, strict=True)
    ]
    return torch.stack(scans, 1).reshape(count, *image.shape)


class Curve(NamedTuple):
    """One scan's PSNR over `STEPS`, and what the rule knows of that scan."""

    scores: CubicSpline
    measures: tuple[float, ...]

    def loss(self, law: Sequence[float]) -> float:
        """In dB, under the best weight."""
        return self.scores(np.linspace(STEPS.min(), STEPS.max())).max() - self.score(law)

    def score(self, law: Sequence[float]) -> float:
        return self.scores(np.clip(np.dot(law, self.measures), STEPS.min(), STEPS.max()))


def curve(scan: Tensor, truth: Tensor, time_axis: int | None = None, **keywords: object) -> Curve:
    job, layout, rule = reconstruction.stated(scan, Options(**keywords), time_axis=time_axis)
    (unit, noise, share), state, scores = rule.measures(job), None, []
    for step in STEPS:
        solution = job.solve(job.problem(unit * math.exp(step)), state, max_iter=30, warn=False)
        state = solution.state
        scores.append(float(torchtv.metrics.psnr(layout.give(solution.result).abs(), truth)))
    spline = CubicSpline(STEPS[::-1], scores[::-1], bc_type="natural")
    return Curve(spline, (1, math.log(noise), math.log(share)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    paths = sorted((quick.parse(parser).data / "photographs").iterdir())
    side, curves = quick.either(96, 24), []
    for seed, path in enumerate(quick.some(paths[:48], 2)):
        random.seed(seed), torch.manual_seed(seed)
        curves.append(curve(scanned(image := subject(path, side)), image))

    def cost(law: Sequence[float]) -> float:
        return sum((0.5 + one.loss(law)) ** 2 for one in curves)  # the worst count for more

    law = minimize(cost, [-0.5, 0.3, 0.5], method="Nelder-Mead", tol=5e-3).x
    losses = [one.loss(law) for one in curves]
    print(f"FACTOR {math.exp(law[0]):.2f}, NOISE_POWER {law[1]:.2f}, SHARE_POWER {law[2]:.2f}")
    print(f"Under the best weight by {np.mean(losses):.2f} dB, and at worst {max(losses):.2f}")

    series = [beating(subject(path, max(side // 2, 24)), 8) for path in quick.some(paths[48::5])]
    scans = [scanned(frames) for frames in series]
    for spacing in quick.some(SPACINGS):
        pairs = zip(scans, series, strict=True)
        curves = [curve(*pair, 1, spacing=(spacing, 1, 1)) for pair in pairs]
        score = np.mean([one.score(law) for one in curves])
        print(f"FRAME_SPACING {spacing}: {score:.2f} dB")


if __name__ == "__main__":
    main()
