"""Fit the constants of the weight rules, of JPEG decoding and of the solvers' steps.

    python scripts/calibrate_constants.py DATA [GROUP ...]

DATA holds the training sets `train400` and `cbsd68`. Each constant starts from its value in the
source, and moves while its group's score gains more than chance would give.
"""

import argparse
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import torch
from camera import stored
from climbing import Constant, Score, climb
from PIL import Image
from torch import Tensor

import quick
import torchtv
from torchtv import psf
from torchtv.metrics import psnr, rmse
from torchtv.operators import Blur
from torchtv.solvers.core import stopping
from torchtv.solvers.splitting import chambolle_pock
from torchtv.solvers.x_steps import fourier, krylov
from torchtv.weights.auto import filling, impulses, strength
from unrolled.degradations import shake

Fit = tuple[list[Constant], Score, float]
"""Constants, their score, and the least gain that counts."""


def crops(data: Path, folder: str, count: int, side: int) -> Tensor:
    files = sorted((data / folder).iterdir())
    images = [torchtv.io.read(file).data for file in files[:: len(files) // count][:count]]
    side = quick.either(side, 32)
    return torch.stack([image[:, 40 : 40 + side, 40 : 40 + side] for image in images])


def levels(low: float, high: float, count: int) -> Tensor:
    return (low * (high / low) ** torch.linspace(0, 1, count)).reshape(-1, 1, 1, 1)


def mean_psnr(*cases: tuple[Callable[[], Tensor], Tensor]) -> Score:
    return lambda: float(torch.cat([psnr(solve(), clean) for solve, clean in cases]).mean())


def impulse_noise(data: Path) -> Fit:
    clean = crops(data, "train400", 8, 96)
    struck = torch.rand_like(clean) < levels(0.02, 0.4, 8)
    noisy = torch.where(struck, torch.rand_like(clean), clean + 0.01 * torch.randn_like(clean))
    names = ("_FIRST_SHARE", "_STRUCK_RESIDUALS", "_STRUCK_CONTRAST")
    constants = [Constant(impulses, name) for name in names]
    constants += [Constant(strength, "_IMPULSE_OPENING", 1.1, entry) for entry in range(3)]
    return constants, mean_psnr((partial(torchtv.denoise, noisy, noise="impulse"), clean)), 0.05


def openings(data: Path) -> Fit:
    clean = crops(data, "train400", 8, 96)
    sigma, kernel = levels(0.02, 0.2, 8), psf.gaussian(1.5)
    noise = sigma * torch.randn_like(clean)
    deblur = partial(
        torchtv.deblur, Blur(kernel, "reflect")(clean) + noise / 6, kernel, sigma=sigma / 6
    )
    constants = [Constant(strength, "_OPENING", 1.1, entry) for entry in range(4)]
    constants.append(Constant(strength, "_OPERATOR_OPENING", 1.4, 1))
    score = mean_psnr(
        (partial(torchtv.denoise, clean + noise, sigma=sigma), clean), (deblur, clean)
    )
    return constants, score, 0.03


def wide_holes(data: Path) -> Fit:
    """Photographs, and smooth fields made by blurring them."""
    sharp = crops(data, "train400", 12, 128)
    clean = torch.cat([sharp, Blur(psf.gaussian(2.5), "reflect")(sharp[::2])])
    field = Blur(psf.gaussian(8.0))(torch.randn_like(clean))
    solve = partial(torchtv.inpaint, clean, field > 1.3 * field.std((2, 3), keepdim=True))
    return [Constant(filling, "_LEAD", 2)], mean_psnr((solve, clean)), 0.05


def jpeg(data: Path) -> Fit:
    """Crops with and without grain, at three qualities."""
    model, cases = import_module("torchtv.models.dejpegging"), []
    for index, crop in enumerate(crops(data, "cbsd68", 18, 96)):
        clean = stored(crop + 0.01 * (index % 2) * torch.randn_like(crop))
        picture = Image.fromarray((255 * clean).round().byte().movedim(0, 2).numpy())
        picture.save(file := io.BytesIO(), "JPEG", quality=(10, 50, 95)[index % 3])
        decode = partial(torchtv.dejpeg, file.getvalue())
        cases.append((lambda decode=decode: decode(model.WEIGHT)[None], clean[None]))
    names = ("WEIGHT", "_CHROMA_VARIANCE", "_HIGH_FREQUENCY_GAIN", "_DELTA")
    gain = Constant(model, "CHROMA_GAIN", importer=import_module("torchtv.tasks.dejpeg"))
    return [*(Constant(model, name) for name in names), gain], mean_psnr(*cases), 0.02


def solves(data: Path) -> list[Callable[..., Tensor]]:
    """Batches with light and heavy weights, for each of the general solvers."""
    clean = crops(data, "train400", 4, 96)
    noise = torch.randn_like(clean)
    sigma, holes = levels(0.03, 0.2, 4), Blur(psf.gaussian(2.0))(noise) > 0.08
    found = [
        partial(torchtv.denoise, clean + sigma * noise, 0.8 * sigma.flatten()),
        partial(torchtv.inpaint, clean, holes, regularizer="tv"),
        partial(torchtv.inpaint, clean, holes, bending=20.0),
    ]
    for kernel in (psf.gaussian(1.6), psf.disk(4), shake(15)):
        blurred = Blur(kernel, "reflect")(clean) + sigma / 8 * noise
        found.append(partial(torchtv.deblur, blurred, kernel, sigma.flatten() ** 1.5 / 30))
    counts = torch.poisson(200 * blurred.relu()) / 200
    return [*found, partial(torchtv.deblur, counts, kernel, 0.005, noise="poisson")]


def steps(data: Path) -> Fit:
    """The error after as many steps as the default call takes."""
    cases = []
    for solve in solves(data):
        count = int(solve(return_info=True)[1].iterations.float().mean())
        cases.append((partial(solve, tol=1e-9, max_iter=count), solve(tol=3e-5, max_iter=3000)))
    names = ("_SIGMA_PER_STIFFNESS", "_FIT_SHARE", "_WELL_POSED", "_DAMPING_POWER")
    constants = [Constant(fourier, name) for name in names]
    names = ("_SIGMA_PER_STIFFNESS", "_CONVEXITY", "_FIRST_TAU")
    constants += [Constant(chambolle_pock, name) for name in names]
    return [*constants, Constant(krylov, "_SIGMA_PER_STIFFNESS")], mean_psnr(*cases), 1.0


def photon_steps(data: Path) -> Fit:
    """The same for ADMM on photons behind a blur, from dim to bright."""
    clean, peaks, cases = crops(data, "train400", 3, 96), torch.tensor([30, 300, 3000]), []
    for kernel in (psf.gaussian(2.0), shake(21)):
        light = peaks.reshape(-1, 1, 1, 1) * Blur(kernel, "valid")(clean).relu()
        counts, weights = torch.poisson(light), 0.2 * peaks**-0.6
        solve = partial(
            torchtv.deblur, counts / peaks.reshape(-1, 1, 1, 1), kernel, weights, noise="poisson"
        )
        cases.append((partial(solve, tol=1e-5, max_iter=64), solve(tol=3e-5, max_iter=1500)))
    return [Constant(fourier, "_PHOTONS", 1.5, k) for k in range(3)], mean_psnr(*cases), 1.0


def tgv_steps(data: Path) -> Fit:
    """The same for deblurring under TGV."""
    clean, sigma, cases = crops(data, "train400", 3, 96), levels(0.004, 0.04, 3), []
    for kernel in (psf.gaussian(2.0), shake(21)):
        blurred = Blur(kernel, "reflect")(clean) + sigma * torch.randn_like(clean)
        weights = sigma.flatten() ** 1.5
        solve = partial(torchtv.deblur, blurred, kernel, weights, regularizer="tgv")
        cases.append((partial(solve, tol=1e-5, max_iter=49), solve(tol=3e-5, max_iter=1000)))
    return [Constant(fourier, "_FIELD_FIT", 1.5)], mean_psnr(*cases), 1.0


def stopping_rule(data: Path) -> Fit:
    """The fewest steps that leave no result over 1.5 `tol` from its minimiser."""
    cases = [(solve, solve(tol=3e-5, max_iter=3000)) for solve in solves(data)]

    def score() -> float:
        counts, worst = [], 0.0
        for solve, exact in cases:
            result, info = solve(return_info=True)
            start = solve(tol=0, max_iter=0).flatten(1)
            errors = rmse(result, exact) / (start.amax(1) - start.amin(1))
            counts, worst = (
                counts + info.iterations.tolist(),
                max(worst, float(errors.max()) / 1e-3),
            )
        return float(-10 * np.log10(counts).mean() - 100 * max(worst - 1.5, 0))

    constants = [Constant(stopping, "_RATIOS", 1.04, entry) for entry in (0, 1)]
    return [*constants, Constant(stopping, "_FIRST_RATIO", 1.07)], score, 0.5


_GROUPS = (
    impulse_noise,
    openings,
    wide_holes,
    jpeg,
    steps,
    photon_steps,
    tgv_steps,
    stopping_rule,
)
GROUPS = {group.__name__: group for group in _GROUPS}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), metavar="group")
    arguments = quick.parse(parser)
    warnings.simplefilter("ignore")
    for name in quick.some(arguments.groups):
        torch.manual_seed(0)
        print(f"# {name}", flush=True)
        climb(*GROUPS[name](arguments.data))
