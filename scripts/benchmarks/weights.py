"""Measure how near `weight="auto"` comes to the best weight, and what it gives on real data.

    python scripts/benchmarks/weights.py DATA [--only PART ...] [--every N]

DATA holds `set12`, `kodak`, `kernels`, `camera-shake` and `fluorescence`. No call is told the
noise level. The best weight is found for each image with the help of the clean one.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from skimage.registration import phase_cross_correlation
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchtv
from torchtv.metrics import psnr
from torchtv.operators import Blur

BORDER = 20


def read(path: Path) -> Tensor:
    return torchtv.io.read(path).data


def against_best(task: Callable[..., Any], clean: Tensor, ratio: float) -> tuple[float, float]:
    """The automatic weight's PSNR, and the best along steps of `ratio` from that weight."""
    result, info = task(return_info=True)
    automatic = best = float(psnr(result, clean))
    for step in (ratio, 1 / ratio):
        weight = step * float(info.weight)
        while (score := float(psnr(task(weight), clean))) > best:
            best, weight = score, step * weight
        if best > automatic:
            break
    return automatic, best


def report(name: str, pairs: list[tuple[float, float]]) -> None:
    automatic, best = np.array(pairs).T
    lost = best - automatic
    print(
        f"{name}, {len(pairs)} images: {automatic.mean():.2f} dB, {lost.mean():.2f} below the "
        f"best weight on average and {lost.max():.2f} at worst",
        flush=True,
    )


def clean_sets(data: Path, every: int) -> dict[str, list[Tensor]]:
    folders = {name: sorted((data / name).glob("*.png")) for name in ("set12", "kodak")}
    return {name: [read(file) for file in files[::every]] for name, files in folders.items()}


def denoising(data: Path, every: int) -> None:
    for name, images in clean_sets(data, every).items():
        for sigma in (0.04, 0.1, 0.2):
            tasks = [partial(torchtv.denoise, x + sigma * torch.randn_like(x)) for x in images]
            pairs = [against_best(task, x, 1.1) for task, x in zip(tasks, images, strict=True)]
            report(f"denoise {name}, sigma {sigma}", pairs)


def deblurring(data: Path, every: int) -> None:
    shake = torch.tensor(np.load(data / "kernels" / "levin1.npy"), dtype=torch.float32)
    cases = [("Gaussian 1.6", torchtv.psf.gaussian(1.6), 0.01), ("shake", shake, 0.01)]
    cases.append(("disk 4", torchtv.psf.disk(4), 0.003))
    for name, images in clean_sets(data, every).items():
        for blur, psf, sigma in cases:
            pairs = []
            for clean in images:
                blurred = Blur(psf, "reflect")(clean) + sigma * torch.randn_like(clean)
                pairs.append(against_best(partial(torchtv.deblur, blurred, psf), clean, 1.4))
            report(f"deblur {name}, {blur}, sigma {sigma}", pairs)


def aligned_psnr(result: np.ndarray, sharp: np.ndarray) -> float:
    inner = (slice(BORDER, -BORDER),) * 2
    taper = np.outer(*map(np.hanning, sharp[inner].shape))
    pair = [taper * (image[inner] - image[inner].mean()) for image in (sharp, result)]
    offset = phase_cross_correlation(*pair, upsample_factor=20, normalization=None)[0]
    return float(psnr(ndimage.shift(result, offset, mode="nearest")[inner], sharp[inner]))


def camera_shake(data: Path, every: int) -> None:
    scores = []
    for file in sorted((data / "camera-shake").glob("*_img.png"))[::every]:
        scene, kernel, _ = file.stem.split("_")
        psf = np.load(data / "kernels" / f"{kernel.replace('kernel', 'levin')}.npy")
        result = torchtv.deblur(read(file)[0], psf).numpy()
        scores.append(aligned_psnr(result, read(file.with_name(f"{scene}.png"))[0].numpy()))
    print(f"camera shake, {len(scores)} photographs: {np.mean(scores):.2f} dB", flush=True)


def fluorescence(data: Path, every: int) -> None:
    files = sorted((data / "fluorescence" / "noisy").iterdir())
    for noise in ("poisson", "gaussian"):
        pairs = []
        for file in files:
            task = partial(torchtv.denoise, read(file), noise=noise)
            pairs.append(against_best(task, read(file.parents[1] / "reference" / file.name), 1.1))
        report(f"fluorescence, noise={noise}", pairs)


def speed(data: Path, every: int) -> None:
    clean = read(data / "set12" / "08.png")[0]
    noisy = (clean + 0.1 * torch.randn_like(clean)).numpy()
    for name, function in (("torchtv", torchtv.denoise), ("scikit-image", denoise_tv_chambolle)):
        times = []
        for _ in range(7):
            start = time.perf_counter()
            function(noisy)
            times.append(time.perf_counter() - start)
        print(f"default denoising of 512², {name}: {1e3 * min(times):.0f} ms", flush=True)


PARTS = {f.__name__: f for f in (speed, fluorescence, camera_shake, denoising, deblurring)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--every", type=int, default=1, help="use every Nth image")
    arguments = parser.parse_args()
    for part in arguments.only:
        torch.manual_seed(0)
        PARTS[part](arguments.data, arguments.every)


if __name__ == "__main__":
    main()
