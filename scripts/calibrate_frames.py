"""Fit the two constants of `combine`'s automatic weight, on bursts of DATA/photographs.

python scripts/calibrate_frames.py DATA
"""

import argparse
import itertools
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import quick
import torchtv
from simulator.bursts import Burst, burst
from torchtv.calls.job import Job, Outcome, WeightRule
from torchtv.metrics import psnr
from torchtv.weights import merged

PAIRS = list(itertools.product((0.1, 0.3, 0.5), (0.04, 0.1)))


def scores(case: Burst, zoom: int) -> list[float]:
    """The PSNR at each of `PAIRS`. The weight is affine in the two constants."""
    frames, found = torch.from_numpy(case.frames), []
    given = {"zoom": zoom, "motion": case.transforms, "tol": 0}

    def settings(share: float, floor: float) -> dict:
        with patch.multiple(merged, SHARE=share, FLOOR=floor):
            return torchtv.combine(frames, max_iter=0, return_info=True, **given)[1].settings

    first = settings(0, 0)
    by_share, by_floor = (settings(*own)["weight"] - first["weight"] for own in ((1, 0), (0, 1)))

    class Trials(WeightRule):
        def solve(self, job: Job) -> Outcome:
            for share, floor in PAIRS:
                weight = first["weight"] + share * by_share + floor * by_floor
                solution = job.solve(job.problem(weight))
                found.append(float(psnr(solution.result[0], torch.from_numpy(case.scene))))
            return Outcome(solution, None)

    prior = {name: first.get(name) for name in ("regularizer", "mu")}
    torchtv.combine(frames, Trials(), max_iter=quick.either(30, 1), **given, **prior)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    paths = sorted((quick.parse(parser).data / "photographs").glob("*.png"))
    rng, losses = np.random.default_rng(0), []
    for seed, path in enumerate(quick.some(paths[::4])):
        ground = torchtv.io.read(path).data.numpy()
        ground = ground if seed % 4 == 1 else ground.mean(0, keepdims=True)
        zoom, count = int(rng.choice([2, 2, 3])), int(rng.choice([4, 8, 12, 20]))
        noise = float(np.exp(rng.uniform(np.log(0.002), np.log(0.08))))
        case = burst(ground, 120 // zoom, seed, count=count, zoom=zoom, noise=noise)
        found = np.array(scores(case, zoom))
        losses.append(found.max() - found)
        best = PAIRS[found.argmax()]
        print(f"{count} frames, zoom {zoom}, noise {noise:.3f}: {found.max():.2f} dB at {best}")
    for pair, own in zip(PAIRS, np.transpose(losses), strict=True):
        print(f"SHARE, FLOOR = {pair}: {own.mean():.2f} dB lost, at worst {own.max():.2f}")


if __name__ == "__main__":
    main()
