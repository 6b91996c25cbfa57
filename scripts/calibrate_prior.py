"""Choose the constants around the learned prior, on the training photographs.

    python scripts/calibrate_prior.py DATA [denoiser] [sigma] [grouping] [shares]

Each line gives a choice, and its mean and least gain in dB.
"""

import argparse
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import quick
import torchtv
import unrolled
from simulator.scenes import Scenes
from torchtv import psf
from torchtv.extend import Grouping, Prior
from torchtv.learned import from_sigma, iteration
from torchtv.metrics import psnr
from torchtv.models.plug_and_play import Learned
from torchtv.operators import Blur
from training.restoring import RestoringLoss

Draw = Callable[[int], Tensor]
Gains = Iterator[tuple[object, list[float]]]


def blurred(draw: Draw) -> list[tuple[Tensor, Tensor, Tensor, float, float, dict]]:
    """The truth, data, psf and sigma; total variation's score, and its settings."""
    kernels, cases = (psf.gaussian(1.5, 9), psf.disk(2), psf.motion(9, 30)), []
    for kernel, sigma in quick.some(product(kernels, (0.003, 0.01, 0.03))):
        truth = draw(quick.either(56, 24))
        data = Blur(kernel, "reflect")(truth) + sigma * torch.randn_like(truth)
        result, info = torchtv.deblur(data, kernel, return_info=True)
        cases.append((truth, data, kernel, sigma, float(psnr(result, truth)), info.settings))
    return cases


def denoiser(draw: Draw) -> Gains:
    """The levels and the stiffness for a `Denoiser`, with the prior as one of white noise."""
    cases, own = blurred(draw), partial(Prior.shipped())
    for last, stiffness, fall in quick.some(product((0.014, 0.02), (45, 60, 90), (1.5, 3))):
        gains, constants = [], {"_LAST_LEVEL": last, "_STIFFNESS": stiffness, "_FALL": fall}
        for truth, data, kernel, _, plain, settings in cases:
            prior = settings | {"regularizer": Learned(own, settings.get("regularizer"))}
            with mock.patch.multiple(iteration, **constants):
                gains.append(float(psnr(torchtv.deblur(data, kernel, **prior), truth)) - plain)
        yield constants, gains


def sigma(draw: Draw) -> Gains:
    """The law by which a pretrained net takes its weight from sigma."""
    cases, net = blurred(draw), unrolled.pretrained("deblur")
    for factor, power in quick.some([(3.5, 1.7), (5, 1.7), (9, 1.85), (11, 2), (14, 2)]):
        with mock.patch.multiple(from_sigma, _FACTOR=factor, _POWER=power):
            gains = [float(psnr(net(y, k, sigma=s), x)) - plain for x, y, k, s, plain, _ in cases]
        yield (factor, power), gains


def grouping(draw: Draw) -> Gains:
    """The caution and the share of the pretrained denoiser's last step, over the prior alone."""
    clean = torch.stack([draw(quick.either(96, 24)) for _ in quick.some(range(10))])
    level = torch.linspace(10, 40, len(clean)).view(-1, 1, 1, 1) / 255
    noisy = clean + level * torch.randn_like(clean)
    pilot = unrolled.pretrained("denoise").train()(noisy, sigma=level.flatten())
    for caution in quick.some((0.5, 0.7, 1.0)):
        filtered = Grouping(caution)(noisy, pilot, level)
        for share in (0.2, 0.4, 0.6, 0.8):
            gains = psnr(pilot.lerp(filtered, share), clean) - psnr(pilot, clean)
            yield (caution, share), gains.tolist()


def shares(scenes: Scenes) -> Gains:
    """The share of the convex result in that of the prior's iteration, over the convex result."""
    problems = RestoringLoss(Prior.shipped().train(), scenes, np.random.default_rng(99))
    for kind in quick.some(("deblur", "zoom", "dejpeg", "resample", "volume", "projections")):
        gains = defaultdict(list)
        for _ in quick.some(range(12)):
            for steps, truth in problems.started(kind):
                result = steps.with_prior(problems.prior, lambda _: None)
                for share in (0, 0.1, 0.2, 0.3):
                    pair = steps.start, result.lerp(steps.start, share)
                    before, after = ((steps.problem.output(x) - truth).norm() for x in pair)
                    gains[kind, share].append(20 * math.log10(before / after))
        yield from gains.items()


@torch.no_grad()
def main() -> None:
    parts = {part.__name__: part for part in (denoiser, sigma, grouping)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=[*parts, "shares"])
    arguments = quick.parse(parser)
    scenes = Scenes.read(arguments.data / "photographs", quick.either(None, 1))
    rng = np.random.default_rng(0)

    def draw(side: int) -> Tensor:
        crops = (scenes.draw(rng, "photograph", (side, side)) for _ in range(3))
        return torch.from_numpy(max(crops, key=np.std))

    torch.manual_seed(0)
    for name in arguments.parts:
        with warnings.catch_warnings(action="ignore"):
            for choice, gains in shares(scenes) if name == "shares" else parts[name](draw):
                print(f"{name} {choice}: {np.mean(gains):+.2f}, {min(gains):+.2f}", flush=True)


if __name__ == "__main__":
    main()
