"""Whole default calls at 512², in pairs of FFTs, with each result's distance to a tight solve."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchtv
from benchmarks.timing import seconds
from torchtv import simulate
from torchtv._base.ranges import robust_range
from torchtv.operators import Blur, SplineSampling

HEADER = (
    "| call | FFT pairs, worst | each | steps | dB | distance / tol, worst |\n" + 6 * "|---" + "|"
)
Task = Callable[..., tuple[Tensor, torchtv.Info]]


class Inputs(NamedTuple):
    grey: Tensor
    colour: Tensor
    shake: Tensor


def noisy(x: Tensor, sigma: float) -> Tensor:
    return x + sigma * torch.randn_like(x)


def holes(side: int) -> Tensor:
    """Five disks, up to a sixth of the side across."""
    rows, columns = (simulate.grid((side, side)) / side).unbind(-1)
    disks = (
        (0.2, 0.3, 0.08),
        (0.5, 0.55, 0.06),
        (0.8, 0.2, 0.05),
        (0.3, 0.8, 0.04),
        (0.75, 0.75, 0.07),
    )
    return torch.stack([torch.hypot(rows - a, columns - b) < r for a, b, r in disks]).any(0)


def phased(given: Inputs) -> Tensor:
    return given.grey * torch.exp(2j * given.colour[:1])


def shaken(given: Inputs, sigma: float = 0.01) -> Tensor:
    return noisy(Blur(given.shake, "reflect")(given.grey), sigma)


def photons(given: Inputs) -> Task:
    counts = torch.poisson(255 * shaken(given, 0).relu()) / 255
    return partial(torchtv.deblur, counts, given.shake, noise="poisson")


def samples(given: Inputs) -> Task:
    shape = given.grey.shape[-2:]
    positions = simulate.grid(shape) + simulate.coloured_noise(shape, 1, 20, seed=0)
    values = noisy(SplineSampling(positions, shape, "reflect")(given.grey), 0.02)
    return partial(torchtv.resample, values, positions, shape)


def halved(given: Inputs) -> Task:
    return partial(torchtv.zoom, torch.nn.functional.avg_pool2d(given.grey, 2), 2)


def cartoon(model: str, given: Inputs) -> Task:
    def task(**keywords: object) -> tuple[Tensor, torchtv.Info]:
        parts, info = torchtv.decompose(given.grey, model, **keywords | {"return_info": True})
        return parts[0], info

    return task


CALLS: dict[str, Callable[[Inputs], Task]] = {
    "denoise": lambda given: partial(torchtv.denoise, noisy(given.grey, 0.1)),
    "complex": lambda given: partial(torchtv.denoise, noisy(phased(given), 0.1)),
    "nuclear": lambda given: partial(
        torchtv.denoise, noisy(given.colour, 0.1), regularizer="nuclear"
    ),
    "shake": lambda given: partial(torchtv.deblur, shaken(given), given.shake),
    "poisson": photons,
    "tgv": lambda given: partial(torchtv.deblur, shaken(given), given.shake, regularizer="tgv"),
    "inpaint": lambda given: partial(torchtv.inpaint, given.grey, holes(given.grey.shape[-1])),
    "resample": samples,
    "zoom": halved,
    **{model: partial(cartoon, model) for model in ("meyer", "osv", "g1")},
}


def inputs(data: Path, side: int) -> Iterator[Inputs]:
    """Three photographs, with measured shakes of 19, 17 and 27 pixels."""
    for grey, colour, kernel in (("08", "05", 1), ("09", "15", 2), ("10", "23", 4)):
        shake = torch.tensor(np.load(data / "kernels" / f"levin{kernel}.npy"), dtype=torch.float32)
        files = data / "set12" / f"{grey}.png", data / "kodak" / f"{colour}.png"
        yield Inputs(
            *(torchtv.io.read(file).data[:, :side, :side].contiguous() for file in files), shake
        )


def fft_pair(like: Tensor) -> float:
    """The seconds of one `rfft2` and `irfft2` of a float32 array of this size."""
    image = torch.rand(like.shape)
    return min(seconds(lambda: torch.fft.irfft2(torch.fft.rfft2(image))) for _ in range(10))


def distance(task: Task, result: Tensor, info: torchtv.Info, longer: int = 8) -> float:
    """The RMS distance to a solve at a tenth of `tol`, or `longer` times the steps, over `tol`."""
    settings = {name: value for name, value in info.settings.items() if name != "max_iter"}
    start = task(**settings, tol=0, max_iter=0, return_info=True)[0]
    low, high = robust_range(start[None], tight=True)
    with warnings.catch_warnings(action="ignore", category=torchtv.ConvergenceWarning):
        tight = task(
            **settings, tol=1e-4, max_iter=longer * int(info.iterations), return_info=True
        )[0]
    return float(torchtv.metrics.rmse(result, tight) / (high - low)) / 1e-3


def row(name: str, data: Path, side: int = 512, images: int = 3, *, checked: bool = True) -> str:
    costs, steps, scores, distances = [], [], [], []
    for given in list(inputs(data, side))[:images]:
        torch.manual_seed(0)
        task = CALLS[name](given)
        result, info = task(return_info=True)
        times, units = [], [fft_pair(result)]
        while sum(times) < 0.5:
            times.append(seconds(task))
            units.append(fft_pair(result))
        costs.append(round(min(times) / float(np.median(units))))
        steps.append(int(info.iterations))
        scene = (
            given.colour
            if len(result) == 3
            else phased(given)
            if result.is_complex()
            else given.grey
        )
        scores.append(round(float(torchtv.metrics.psnr(result, scene)), 1))
        distances.append(distance(task, result, info) if checked else 0)
    return f"| {name} | {max(costs)} | {costs} | {steps} | {scores} | {max(distances):.1f} |"
