"""Fit the constants of blind deblurring, on simulated blurs of the training photographs.

    python scripts/calibrate_blind.py DATA [NAME ...] [--count N]

It prints where each constant ends. The photographs that score the method are never read.
After a change to a search's constants, train the critic again with `train_blind.py`.
"""

import argparse
import warnings
from functools import cache
from itertools import cycle, islice
from pathlib import Path
from statistics import fmean
from unittest import mock

import camera
import torch
from climbing import Constant, climb
from torch import Tensor

import quick
import torchtv
from benchmarks.scoring import aligned_psnr
from torchtv import psf
from torchtv.blind import edges, estimate, shake, taps
from torchtv.operators import Blur

SIDE, RIM, WORST = 255, 22, -8.0
SHAKEN = 1  # an index of `example` that gives a shake
CONSTANTS = [
    Constant(estimate, "FREE_ERROR"),
    Constant(estimate, "FITTED_ERROR"),
    Constant(estimate, "DOUBTFUL_ERROR", 2),
    Constant(shake, "FIRST_WEIGHT", 2),
    Constant(shake, "LAST_WEIGHT", 2),
    Constant(shake, "LENS_SIGMA"),
    Constant(shake, "PROXIMAL_WEIGHT", 3),
    Constant(edges, "RIDGE", 3),
    Constant(edges, "SMOOTHNESS", 3),
    Constant(taps, "TAP_THRESHOLD"),
]


def example(file: Path, index: int) -> tuple[Tensor, Tensor, float]:
    """A blurred picture, the sharp one, and the score with the true psf."""
    scene = torchtv.io.read(file).data.mean(0, keepdim=True)
    scene = camera.framed(scene, SIDE + 2 * RIM, camera.uniform(1, 1.8))
    kernel = {
        0: psf.disk(camera.uniform(2, 8)),
        3: psf.motion(camera.uniform(5, 20), camera.uniform(0, 180)),
        5: torch.ones(1, 1) if index % 16 == 5 else psf.gaussian(camera.uniform(1, 3)),
    }.get(index % 8, camera.shake(camera.uniform(9, 23)))
    # A hand also rolls the camera a little, so the blur is not quite the same everywhere.
    shift = torch.linspace(-1, 1, scene.shape[1])[:, None] * camera.uniform(0, 0.3)
    rolled = kernel.lerp(
        kernel.roll(1, 1), (torch.arange(len(kernel)) > len(kernel) / 2)[:, None] * 1.0
    )
    blurred = Blur(kernel, "reflect")(scene).lerp(Blur(rolled, "reflect")(scene), shift)
    blurred = camera.stored(blurred + camera.log_uniform(0.002, 0.01) * torch.randn_like(scene))
    blurred, scene = (image[0, RIM:-RIM, RIM:-RIM] for image in (blurred, scene))
    return (
        blurred,
        scene,
        aligned_psnr(torchtv.deblur(blurred, kernel).clamp(0, 1).numpy(), scene.numpy()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", help="of the constants; all by default")
    parser.add_argument("--count", type=int, default=24, help="of the blurred crops")
    arguments = quick.parse(parser)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    photographs = sorted((arguments.data / "cbsd68").iterdir())[::-2]
    files = islice(cycle(photographs), quick.either(arguments.count, 1))
    examples = [example(file, index) for index, file in enumerate(files)]

    @cache
    def estimated(index: int, *_: float) -> estimate.Estimate:
        return estimate.estimate(examples[index][0][None, None])

    def score() -> float:
        losses = []
        for index, (blurred, scene, best) in enumerate(examples):
            found = estimated(index, *(constant.get() for constant in CONSTANTS[3:]))
            with mock.patch("torchtv.tasks.deblur.estimate_blur", return_value=found):
                result = torchtv.deblur(blurred)
            losses.append(max(aligned_psnr(result.numpy(), scene.numpy()) - best, WORST))
        return fmean(losses)

    climb([c for c in CONSTANTS if c.name in arguments.names or not arguments.names], score, 0.05)


if __name__ == "__main__":
    main()
