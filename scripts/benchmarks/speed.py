"""The cases of scripts/benchmark.py. Each yields rows of a Markdown table."""

import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import griddata
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchtv
import unrolled
from benchmarks import peers
from benchmarks.timing import Call, Iterative, peak_bytes, race, tuned
from torchtv import models, simulate
from torchtv.metrics import psnr
from torchtv.operators import Blur, Mosaic, SplineSampling
from torchtv.solvers import ChambollePock

HEADER = (
    "| case | error | steps | torchtv, ms | peak MB | share of limit | peers' times over ours |\n"
    "|---|---|---|---|---|---|---|"
)


@dataclass(frozen=True)
class Bench:
    """Where the images are, and where torchtv runs. The peers stay on the CPU."""

    data: Path
    device: str

    def image(self, name: str) -> Tensor:
        return torchtv.io.read(self.data / name).data[None]

    def grey(self) -> Tensor:
        return self.image("set12/08.png")

    def colour(self) -> Tensor:
        return self.image(f"kodak/{min(file.name for file in (self.data / 'kodak').iterdir())}")

    def shake(self) -> Tensor:
        return torch.from_numpy(np.load(self.data / "kernels/levin1.npy")).float()

    def ours(
        self, task: Callable[..., Any], y: Tensor, *args: Any, **keywords: Any
    ) -> Callable[..., Any]:
        """A whole call. Bringing the result back also waits for the device."""
        there = y.to(self.device)

        def call(**more: Any) -> Any:
            result = task(there, *args, **keywords | more)
            return result if more.get("return_info") else result.cpu()

        return call


def noisy(image: Tensor, sigma: float) -> Tensor:
    return image + sigma * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


@cache
def copy_seconds(numbers: int) -> float:
    """The time to read and write that many float32, in one copy of that size."""
    source, target = torch.rand(2, numbers // 2)
    return race({"copy": lambda: target.copy_(source)}, 1)["copy"]


def pointwise_limit(y: Tensor, inputs: int = 1) -> float:
    """One step reads and writes x, its extrapolation and the dual, and reads the data."""
    return copy_seconds(y.numel() * (2 * y.ndim + inputs))


def transform_limit(size: int, pairs: int) -> float:
    x = torch.rand(size, size)
    return pairs * race({"fft": lambda: torch.fft.irfft2(torch.fft.rfft2(x))}, 1)["fft"]


def row(
    case: str, error: str, ours: Callable[..., Any], rivals: Mapping[str, Call | None], limit: float
) -> str:
    steps = int(ours(return_info=True)[1].iterations.float().mean())
    times = race({"torchtv": ours} | {name: call for name, call in rivals.items() if call})
    own = times["torchtv"]
    ratios = [
        f"{name} {times[name] / own:.3g}×" if call else f"{name} not there in 8 s"
        for name, call in rivals.items()
    ]
    figures = (
        f"{steps} | {1e3 * own:.3g} | {peak_bytes(ours) / 1e6:.0f} | {steps * limit / own:.0%}"
    )
    return f"| {case} | {error} | {figures} | {', '.join(ratios)} |"


def to_accuracy(
    case: str,
    ours: Callable[..., Any],
    rivals: Mapping[str, list[Iterative]],
    error: float,
    limit: float,
) -> str:
    """torchtv stops by itself at `tol=error`; each peer is told when to stop."""
    exact = ours(tol=max(error / 30, 6e-6))

    def accurate(result: Tensor) -> bool:
        return bool((result - exact).square().mean().sqrt() <= error)

    tol = error
    while not accurate(ours(tol=tol)):
        tol /= 1.3
    calls = {name: tuned(settings, accurate) for name, settings in rivals.items()}
    return row(case, f"{error:.0e}", partial(ours, tol=tol), calls, limit)


def _denoise(bench: Bench, case: str, clean: Tensor, error: float) -> str:
    # The peers have no coupling of colours, so all solve for each channel apart.
    y, weight = noisy(clean, 0.1), 0.08
    ours = bench.ours(torchtv.denoise, y, weight, regularizer="channelwise", ndim=y.ndim - 2)
    rivals = {
        "scikit-image": peers.skimage_denoise(y, weight),
        "deepinv": peers.deepinv_denoise(y, weight),
        "PyProximal": peers.pyproximal_denoise(y, weight),
        "PyProximal with a step schedule": peers.pyproximal_denoise(y, weight, scheduled=True),
    }
    if y.shape[:2] == (1, 1) and y.ndim == 4:
        rivals["deepinv with its default steps"] = peers.deepinv_denoise(y, weight, tune=False)
    return to_accuracy(case, ours, rivals, error, pointwise_limit(y))


def tight_denoise(bench: Bench) -> str:
    return _denoise(bench, "denoise 512²", bench.grey(), 1e-4)


def denoise(bench: Bench) -> Iterator[str]:
    yield _denoise(bench, "denoise 512²", bench.grey(), 1e-3)
    yield tight_denoise(bench)
    y = noisy(bench.grey(), 0.1)
    rival = {"scikit-image": partial(denoise_tv_chambolle, y[0, 0].numpy())}
    yield row(
        "denoise 512², both with defaults",
        "",
        bench.ours(torchtv.denoise, y),
        rival,
        pointwise_limit(y),
    )


def anisotropic(bench: Bench) -> Iterator[str]:
    y, weight = noisy(bench.grey(), 0.1), 0.06
    ours = bench.ours(torchtv.denoise, y, weight, regularizer="anisotropic")
    rivals = {"prox-tv": peers.proxtv_denoise(y, weight)} if find_spec("prox_tv") else {}
    for error in (1e-3, 1e-4):
        yield to_accuracy("denoise 512², anisotropic", ours, rivals, error, pointwise_limit(y))


def shapes(bench: Bench) -> Iterator[str]:
    grey = bench.grey()[0, 0]
    yield _denoise(bench, "denoise colour 512×768", bench.colour(), 1e-3)
    volume = torch.stack([grey[200 + k : 328 + k, 200:328] for k in range(32)])
    yield _denoise(bench, "denoise volume 32×128²", volume[None, None], 1e-3)
    yield patches(bench)


def patches(bench: Bench) -> str:
    batch = bench.grey()[0, 0].unfold(0, 32, 32).unfold(1, 32, 32).reshape(-1, 1, 32, 32)
    return _denoise(bench, "denoise 256 patches of 32²", batch, 1e-3)


def periodic_deblur(bench: Bench) -> str:
    psf, weight = bench.shake(), 1e-3
    y = noisy(Blur(psf)(bench.grey()), 0.01)
    periodic = bench.ours(torchtv.deblur, y, psf, weight, boundary="periodic")
    rivals = {
        "PyProximal": peers.pyproximal_deblur(y, psf, weight),
        "deepinv": peers.deepinv_deblur(y, psf, weight),
    }
    return to_accuracy("deblur 512², periodic", periodic, rivals, 1e-3, transform_limit(512, 1))


def deblur(bench: Bench) -> Iterator[str]:
    yield periodic_deblur(bench)
    psf, weight = bench.shake(), 1e-3
    wrapped = noisy(Blur(psf)(bench.grey()), 0.01)
    periodic = bench.ours(torchtv.deblur, wrapped, psf, weight, boundary="periodic")
    y = noisy(Blur(psf, "reflect")(bench.grey()), 0.01)
    unknown = bench.ours(torchtv.deblur, y, psf, weight)
    rivals = {"PyProximal": peers.pyproximal_deblur_unknown(y, psf, weight)}
    yield to_accuracy(
        "deblur 512², unknown boundary", unknown, rivals, 1e-3, transform_limit(540, 1)
    )
    times = race({"periodic": periodic, "unknown": unknown})
    ratio = times["unknown"] / times["periodic"]
    yield f"| unknown boundary over periodic | | | {ratio:.1f}× | | | |"


def inpaint(bench: Bench) -> Iterator[str]:
    y, holes = bench.grey(), torch.zeros(512, 512, dtype=torch.bool)
    holes[100:160, 80:200] = holes[300:380, 330:410] = holes[470:, :100] = True
    scattered = torch.rand(512, 512, generator=torch.Generator().manual_seed(0)) < 0.7
    for case, mask in (("70% scattered", scattered), ("wide holes", holes)):
        rivals = {"PyProximal": peers.pyproximal_inpaint(y, mask, models.inpainting(y, mask).start)}
        ours = bench.ours(torchtv.inpaint, y, mask, regularizer="tv")
        yield to_accuracy(f"inpaint 512², {case}", ours, rivals, 1e-3, pointwise_limit(y, 2))


def demosaic(bench: Bench) -> Iterator[str]:
    from colour_demosaicing import demosaicing_CFA_Bayer_Menon2007 as menon

    image = bench.colour()
    mosaic = Mosaic("GRBG")(image)
    ours, rival = (
        bench.ours(torchtv.demosaic, mosaic, "GRBG"),
        partial(menon, mosaic[0, 0].numpy(), "GRBG"),
    )
    yield row(
        "demosaic 512×768, defaults", "", ours, {"Menon 2007": rival}, pointwise_limit(image, 2)
    )
    scores = []
    for file in sorted((bench.data / "kodak").iterdir()):
        image = bench.image(f"kodak/{file.name}")
        result = bench.ours(torchtv.demosaic, Mosaic("GRBG")(image), "GRBG")()
        scores.append(
            [
                psnr(u[..., 5:-5, 5:-5], image[..., 5:-5, 5:-5]).item()
                for u in (result.clamp(0, 1), result)
            ]
        )
    yield "| Kodak: {:.2f} dB clipped to [0, 1], {:.2f} dB unclipped | | | | | | |".format(
        *np.mean(scores, 0)
    )


def resample(bench: Bench) -> Iterator[str]:
    """scripts/benchmarks/resampling.py compares the two results' quality."""
    shape = (512, 512)
    pixels = simulate.grid(shape)
    positions = pixels + simulate.coloured_noise(shape)
    values = noisy(SplineSampling(positions, shape, boundary="reflect")(bench.grey()), 5 / 255)
    ours = bench.ours(torchtv.resample, values, positions, shape, sigma=5 / 255)
    samples = positions.flatten(0, 1).numpy(), values.flatten().numpy()
    rival = {"scipy griddata": partial(griddata, *samples, pixels.numpy(), "cubic")}
    yield row("resample 512², defaults", "", ours, rival, transform_limit(540, 1))


def training(bench: Bench) -> Iterator[str]:
    clean = bench.grey()[0, 0].unfold(0, 256, 128).unfold(1, 256, 128).reshape(-1, 1, 256, 256)[:8]
    y = noisy(clean, 0.1)

    def step(fused: bool) -> Call:
        net = unrolled.Unrolled(
            models.denoising, steps=20, weight=0.08, solver=ChambollePock(fused=fused)
        )
        net, inputs, target = net.to(bench.device), y.to(bench.device), clean.to(bench.device)

        def call() -> float:
            (net(inputs) - target).square().mean().backward()
            return float(next(net.parameters()).grad.sum())

        return call

    calls = {
        "torchtv": step(True),
        "plain steps": step(False),
        "deepinv": peers.deepinv_training_step(y, clean, 20),
    }
    calls["torchtv"]()
    times = race(calls)
    own = times.pop("torchtv")
    ratios = ", ".join(f"{name} {value / own:.3g}×" for name, value in times.items())
    limit = 3 * 20 * pointwise_limit(y)  # a backward step moves twice the bytes of a forward one
    figures = f"{1e3 * own:.3g} | {peak_bytes(calls['torchtv']) / 1e6:.0f} | {limit / own:.0%}"
    yield f"| training step, 8×256² | | 20 | {figures} | {ratios} |"


def scaling(bench: Bench) -> Iterator[str]:
    images = {
        side: noisy(bench.grey().repeat(1, 1, side // 512, side // 512), 0.1)
        for side in (1024, 4096)
    }
    calls = {str(side): bench.ours(torchtv.denoise, y, 0.08) for side, y in images.items()}
    times = race(calls)
    for side, y in images.items():
        own, peak = times[str(side)], peak_bytes(calls[str(side)])
        note = f"{1e9 * own / side**2:.1f} ns a pixel; peak {peak / y.nbytes:.1f}× the image"
        yield f"| denoise {side}² | 1e-03 | | {1e3 * own:.3g} | {peak / 1e6:.0f} | | {note} |"


_STARTUP = """
import time, torch
image = torch.rand(512, 512)
began = time.perf_counter()
from torchtv import denoise
loaded = time.perf_counter()
denoise(image)
print(loaded - began, time.perf_counter() - loaded)
"""


def startup(bench: Bench) -> Iterator[str]:
    runs = [
        subprocess.check_output([sys.executable, "-c", _STARTUP], text=True).split()
        for _ in range(4)
    ]
    for case, value in zip(
        ("import, after torch", "first call, warm disk cache"), np.float64(runs).min(0), strict=True
    ):
        yield f"| {case} | | | {1e3 * value:.0f} | | | |"


_CASES = (denoise, anisotropic, shapes, deblur, inpaint, demosaic, resample, training)
CASES = {case.__name__: case for case in (*_CASES, scaling, startup)}
