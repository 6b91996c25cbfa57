"""Time and memory for each sample of a default call, at ten times the size."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from scipy.fft import next_fast_len
from torch import Tensor

import torchtv
from benchmarks.defaults import noisy
from benchmarks.timing import Call, peak_bytes, seconds
from torchtv.operators import Blur
from torchtv.operators.padding import pad

HEADER = "| call | samples | time a sample | memory a sample |\n|---|---|---|---|"


def blurred(scene: Tensor) -> Call:
    taps = torchtv.psf.gaussian(1.5, 9).sum(0)
    psf = torch.stack(torch.meshgrid(*[taps] * scene.ndim, indexing="ij")).prod(0)
    data = noisy(Blur(psf, "reflect", ndim=scene.ndim)(scene), 0.01)
    return partial(torchtv.deblur, data, psf, ndim=scene.ndim)


CALLS: dict[str, tuple[Callable[[Tensor], Call], tuple[int, ...]]] = {
    "deblur-2d": (blurred, (512, 512)),
    "deblur-3d": (blurred, (32, 96, 96)),
    "zoom": (lambda scene: partial(torchtv.zoom, scene, 2), (256, 256)),
    "decompose": (lambda scene: partial(torchtv.decompose, scene), (384, 384)),
}


def row(name: str, data: Path) -> str:
    """The large scene is the small one, mirrored. The sides of both suit the FFT."""
    call, size = CALLS[name]
    photograph = torchtv.io.read(data / "set12" / "08.png").data[0]
    slices = [photograph[k : k + size[-2], : size[-1]] for k in range(size[0] if size[2:] else 1)]
    small = torch.stack(slices).reshape(size)
    sides = [next_fast_len(round(n * 10 ** (1 / len(size))), real=True) for n in size]
    large = pad(small, [(0, side - n) for side, n in zip(sides, size, strict=True)], "reflect")
    call(small)()
    costs = []
    for scene in (small, large):
        solve, times = call(scene.contiguous()), []
        peak = peak_bytes(lambda: times.append(seconds(solve)))  # noqa: B023
        costs.append(torch.tensor([times[0], peak]) / scene.numel())
    time, memory = costs[1] / costs[0]
    return f"| {name} | {small.numel():,} to {large.numel():,} | {time:.2f}× | {memory:.2f}× |"
