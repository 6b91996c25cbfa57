"""Measure how near `weight="auto"` comes to the best weight, and what it gives on real data.

    python scripts/benchmarks/weights.py DATA [--only PART ...] [--every N]

DATA holds the public sets that docs/benchmarks.md lists. No call is told the noise level.
The best weight is found for each image with the help of the clean one.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scans
import torch
from scipy import ndimage
from scipy.interpolate import griddata
from scoring import aligned_psnr, best_in_hindsight
from skimage.data import shepp_logan_phantom
from skimage.restoration import denoise_tv_chambolle, inpaint_biharmonic
from skimage.transform import resize
from torch import Tensor

import torchtv
from torchtv.metrics import psnr
from torchtv.operators import Blur


def read(path: Path) -> Tensor:
    return torchtv.io.read(path).data


def against_best(task: Callable[..., Any], clean: Tensor) -> tuple[float, float]:
    """The PSNR of the automatic settings, and that of the best single weight."""
    result, info = task(return_info=True)
    best = best_in_hindsight(lambda w: float(psnr(task(w), clean)), float(info.weight), [1])
    return float(psnr(result, clean)), best


def report(name: str, pairs: list[tuple[float, float]]) -> None:
    automatic, best = np.array(pairs).T
    gains = automatic - best
    print(
        f"{name}, {len(pairs)} images: {automatic.mean():.2f} dB; against the best weight "
        f"{gains.mean():+.2f} on average and {gains.min():+.2f} at worst",
        flush=True,
    )


def clean_sets(data: Path, every: int) -> dict[str, list[Tensor]]:
    folders = {name: sorted((data / name).glob("*.png")) for name in ("set12", "kodak")}
    return {name: [read(file) for file in files[::every]] for name, files in folders.items()}


def denoising(data: Path, every: int) -> None:
    for name, images in clean_sets(data, every).items():
        for sigma in (0.04, 0.1, 0.2):
            tasks = [partial(torchtv.denoise, x + sigma * torch.randn_like(x)) for x in images]
            pairs = [against_best(task, x) for task, x in zip(tasks, images, strict=True)]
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
                pairs.append(against_best(partial(torchtv.deblur, blurred, psf), clean))
            report(f"deblur {name}, {blur}, sigma {sigma}", pairs)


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
            pairs.append(against_best(task, read(file.parents[1] / "reference" / file.name)))
        report(f"fluorescence, noise={noise}", pairs)


def microscope_noise(data: Path, every: int) -> None:
    folder = data / "microscope-noise"
    for name, pattern in (("scanning", "[CT]*"), ("widefield", "W*")):
        pairs = []
        for file in sorted((folder / "noisy").glob(pattern))[::every]:
            clean = read(folder / "reference" / f"{file.stem[:-1]}1.png")
            pairs.append(against_best(partial(torchtv.denoise, read(file)), clean))
        report(f"microscope noise, {name}", pairs)


def camera_noise(data: Path, every: int) -> None:
    for suffix in ("png", "jpg"):
        scores = []
        files = [
            f
            for f in sorted((data / "camera-noise").glob("*_real.*"))
            if f.suffix.lower()[1:] == suffix
        ]
        for file in files[::every]:
            noisy, clean = read(file), read(file.with_name(file.name.replace("_real", "_mean")))
            scores.append(against_best(partial(torchtv.denoise, noisy), clean))
        report(f"camera noise, {suffix}", scores)


def clean(data: Path, every: int) -> None:
    scores = [float(psnr(torchtv.denoise(x), x)) for x in clean_sets(data, every)["kodak"]]
    print(f"clean Kodak: median {np.median(scores):.1f} dB, least {min(scores):.1f}", flush=True)


def filling(data: Path, every: int) -> None:
    """Gains over the better of total variation and scikit-image's biharmonic filling."""
    terrain = read(data / "survey" / "dem.tif")
    sets = {"Set12": [x[:, :256, :256] for x in clean_sets(data, every)["set12"]]}
    sets["terrain"] = [(terrain - terrain.min()) / (terrain.max() - terrain.min())] * (
        6 // every + 1
    )
    for (name, images), width in itertools.product(sets.items(), (1.0, 4.0, 12.0)):
        scores = []
        for image in images:
            field = ndimage.gaussian_filter(torch.randn(image.shape[1:]).numpy(), width)
            x, holes = image[0].numpy(), field > np.quantile(field, 0.92)
            results = torchtv.inpaint(x, holes), torchtv.inpaint(x, holes, regularizer="tv")
            results += (inpaint_biharmonic(x, holes),)
            scores.append([-10 * np.log10(np.mean((r - x)[holes] ** 2)) for r in results])
        ours, tv, biharmonic = np.array(scores).T
        print(
            f"inpaint {name}, holes of scale {width:g}: {ours.mean():.2f} dB; TV {tv.mean():.2f}, "
            f"biharmonic {biharmonic.mean():.2f}; against the better of each image "
            f"{np.mean(gains := ours - np.maximum(tv, biharmonic)):+.2f}, "
            f"at worst {gains.min():+.2f}",
            flush=True,
        )


def soundings(data: Path, every: int) -> None:
    table = np.loadtxt(data / "survey" / "baja-bathymetry.csv.xz", delimiter=",", skiprows=1)[
        ::every
    ]
    depth, degrees = table[:, -1], table[:, [-2, -3]] - table[:, [-2, -3]].min(0)
    for block, cell in ((0.25, 0.04), (0.05, 0.02)):
        blocks = np.unique(degrees // block @ [1000, 1], return_inverse=True)[1]
        held, at = np.random.default_rng(0).random(blocks.max() + 1)[blocks] < 0.2, degrees / cell
        grid = torchtv.resample(depth[~held], at[~held], np.ceil(at.max(0) + 1).astype(int))
        linear = griddata(at[~held], depth[~held], at[held])
        ours = ndimage.map_coordinates(grid, at[held].T, mode="nearest")
        results = {"torchtv": ours, "linear": linear}
        if find_spec("verde"):
            results["verde's spline"] = verde_spline(degrees[~held], depth[~held], degrees[held])
        scores = (
            f"{name} {np.nanmean((v - depth[held] + 0 * linear) ** 2) ** 0.5:.1f} m"
            for name, v in results.items()
        )
        print(f"soundings in blocks of {block}°: {', '.join(scores)}", flush=True)


def verde_spline(degrees: np.ndarray, depth: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A biharmonic spline. Its matrix is dense, so it takes means of blocks of 0.05°."""
    import verde

    chain = [("blocks", verde.BlockReduce(np.mean, 0.05)), ("spline", verde.Spline(damping=1e-9))]
    fitted = verde.Chain(chain).fit(tuple(degrees.T[::-1]), depth)
    return fitted.predict(tuple(wanted.T[::-1]))


def measurements(data: Path, every: int) -> None:
    phantom = torch.tensor(resize(shepp_logan_phantom(), (64, 64)), dtype=torch.float32)[None, None]
    photograph = read(data / "set12" / "01.png")[None, :, 32:160:2, 64:192:2]
    operators = {
        "sinogram": (scans.radon(64, 30), 1.0),
        "coils": (scans.cartesian(64, 4, 4), 0.1 + 0j),
    }
    for name, (operator, unit) in operators.items():
        pairs = []
        for x, sigma in list(itertools.product((phantom, photograph), (0.05, 0.5)))[::every]:
            y = operator(x + 0 * unit)
            y = y + sigma * abs(unit) * torch.randn_like(y) * ((y != 0) | (not y.is_complex()))
            pairs.append(against_best(partial(torchtv.restore, y, operator), x + 0 * unit))
        report(f"restore, {name}", pairs)
    y, operator, reference = scans.spiral(data)
    peak = reference.abs().max()
    task = partial(torchtv.restore, y / peak, operator)
    report("restore, spiral scan", [against_best(task, reference / peak)])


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


REAL = (
    fluorescence,
    microscope_noise,
    camera_shake,
    camera_noise,
    clean,
    filling,
    soundings,
    measurements,
)
PARTS = {f.__name__: f for f in (speed, *REAL, denoising, deblurring)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--every", type=int, default=1, help="use every Nth image")
    parser.add_argument("--quick", action="store_true", help="a short run; its figures mean little")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.only, arguments.every = ["speed", "camera_shake", "clean"], 100
    for part in arguments.only:
        torch.manual_seed(0)
        PARTS[part](arguments.data, arguments.every)


if __name__ == "__main__":
    main()
