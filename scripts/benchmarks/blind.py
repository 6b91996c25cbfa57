"""Blind deblurring beside the same call with the true psf."""

import resource
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from statistics import fmean, median

import camera
import numpy as np
import torch
from calibrate_blind import SHAKEN, example
from torch import Tensor

import torchtv
from benchmarks.scoring import aligned_psnr
from simulator.scenes import Scenes
from simulator.shots import shot
from torchtv.blind.estimate import DOUBTFUL
from torchtv.metrics import psnr
from torchtv.operators import Blur

HEADER = "| Blind deblurring | Result |\n|---|---|"
_SEED, _PAGES, _SHOTS, _SIDE = 2718, 24, 200, 192


def _read(path: Path) -> Tensor:
    return torchtv.io.read(path).data


def _blind(image: Tensor) -> tuple[Tensor, torchtv.Info, float]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=torchtv.DataWarning):
        result, info = torchtv.deblur(image, return_info=True)
    # Lamps come out brighter than white, which neither the file nor the truth can hold.
    return result.clamp(0, 1), info, time.perf_counter() - start


def _kinds(infos: list[torchtv.Info]) -> str:
    kinds = Counter(kind for info in infos for kind in info.psf_kind or ())
    doubted = sum(bool(info.psf_confidence < DOUBTFUL) for info in infos)
    return f"{dict(kinds)}, {doubted} with a warning"


def _beside_the_truth(title: str, cases: Iterable[tuple[Tensor, Tensor, float]]) -> str:
    """From blurred pictures, each with its sharp one and its score under the true psf."""
    rows, infos = [], []
    for photo, sharp, known in cases:
        result, info, seconds = _blind(photo)
        rows.append((aligned_psnr(result.numpy(), sharp.numpy()), known, seconds))
        infos.append(info)
    blind, known, seconds = zip(*rows, strict=True)
    losses = [k - b for b, k, _ in rows]
    return (
        f"| {title} | {fmean(blind):.2f} dB against {fmean(known):.2f}; the worst is "
        f"{max(losses):.1f} under, and {sum(loss > 6 for loss in losses)} are over 6; "
        f"{median(seconds):.1f} s; {_kinds(infos)} |"
    )


def shake(data: Path, every: int) -> Iterator[str]:
    def case(file: Path) -> tuple[Tensor, Tensor, float]:
        scene, kernel, _ = file.stem.split("_")
        psf = np.load(data / "kernels" / f"{kernel.replace('kernel', 'levin')}.npy")
        photo, sharp = _read(file)[0], _read(file.with_name(f"{scene}.png"))[0]
        return (
            photo,
            sharp,
            aligned_psnr(torchtv.deblur(photo, psf).clamp(0, 1).numpy(), sharp.numpy()),
        )

    files = sorted((data / "camera-shake").glob("*_img.png"))[::every]
    yield _beside_the_truth("Camera shake", map(case, files))


def simulated(data: Path, every: int) -> Iterator[str]:
    """Random shakes of random crops, some of which have few edges."""
    files = sorted((data / "kodak").iterdir())[::every]
    yield _beside_the_truth("Simulated shake", [example(file, SHAKEN) for file in files])


def disks(data: Path, every: int) -> Iterator[str]:
    rows, infos = [], []
    for index, file in enumerate(sorted((data / "kodak").iterdir())[::every]):
        sharp, psf = _read(file), torchtv.psf.disk(2 + index % 7)
        photo = camera.stored(Blur(psf, "reflect")(sharp) + 0.01 * torch.randn_like(sharp), 92)
        result, info, _ = _blind(photo)
        rows.append(
            (float(psnr(result, sharp)), float(psnr(torchtv.deblur(photo, psf).clamp(0, 1), sharp)))
        )
        infos.append(info)
    blind, known = zip(*rows, strict=True)
    yield f"| Disks | {fmean(blind):.2f} dB against {fmean(known):.2f}; {_kinds(infos)} |"


def pages(data: Path, every: int) -> Iterator[str]:
    """With streaks of up to 35 pixels or disks of up to 10, a camera's noise, and often JPEG."""
    scenes, rng = Scenes.read(data / "kodak", 1), np.random.default_rng(_SEED)

    def case(index: int) -> tuple[Tensor, Tensor, float]:
        own = shot(rng, scenes, 320, {"page": 1}, {("motion", "disk")[index % 2]: 1})
        known = aligned_psnr(torchtv.deblur(own.photo, own.kernel).clip(0, 1), own.sharp)
        return torch.from_numpy(own.photo), torch.from_numpy(own.sharp), known

    yield _beside_the_truth("Simulated pages", map(case, range(max(_PAGES // every, 1))))


def confidence(data: Path, every: int) -> Iterator[str]:
    """On all of the simulator's scenes and blurs, with photographs that the critic never saw.

    A blurred picture is a success if it is deblurred and gains 0.5 dB. A sharp one is, unless it
    loses 1 dB and ends under 40.
    """
    scenes, rows = Scenes.read(data / "kodak"), []
    for index in range(max(_SHOTS // every**2, 1)):
        own = shot(np.random.default_rng([_SEED, index]), scenes, _SIDE)
        result, info, _ = _blind(torch.from_numpy(own.photo))
        before, after = (aligned_psnr(x, own.sharp) for x in (own.photo, result.numpy()))
        is_good = info.psf_kind != ["none"] and after > before + 0.5
        is_good = after > min(before - 1, 40) if own.blur == "none" else is_good
        rows.append((float(info.psf_confidence), is_good))
    chances, good = map(np.array, zip(*rows, strict=True))
    warned = chances < DOUBTFUL
    yield (
        f"| {len(rows)} simulated shots | {(~good & ~warned).sum()} fail with no warning, and "
        f"{(~good & warned).sum()} with one; {(good & warned).sum()} of {good.sum()} successes "
        "have one |"
    )
    for low, high in pairwise((0, 0.25, DOUBTFUL, 0.8, 0.95, 1.001)):
        if (own := (low <= chances) & (chances < high)).any():
            yield (
                f"| Confidence {low:.2f} to {high:.2f} | {good[own].sum()} of {own.sum()} succeed; "
                f"its mean is {chances[own].mean():.2f} |"
            )


def sharp(data: Path, every: int) -> Iterator[str]:
    for name in ("kodak", "set12"):
        images = [_read(file) for file in sorted((data / name).iterdir())[::every]]
        results, infos, _ = zip(*map(_blind, images), strict=True)
        scores = [min(float(psnr(*pair)), 99) for pair in zip(results, images, strict=True)]
        yield (
            f"| Sharp {name} | median {median(scores):.1f} dB, least {min(scores):.1f}; "
            f"{_kinds(list(infos))} |"
        )


def large(data: Path, every: int) -> Iterator[str]:
    """A mosaic of Kodak pictures, of 12 megapixels unless only every few are asked for."""
    tiles = [_read(file) for file in sorted((data / "kodak").iterdir())]
    tiles = [tile for tile in tiles if tile.shape[1] == 512]
    count = max(6 // every, 1)
    rows = [[tiles[(count * i + j) % len(tiles)] for j in range(count)] for i in range(count)]
    scene = torch.cat([torch.cat(row, 2) for row in rows], 1)[:, :3000, :4000]
    photo = camera.stored(
        Blur(camera.shake(25), "reflect")(scene) + 0.005 * torch.randn_like(scene)
    )
    _, info, seconds = _blind(photo)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    yield (
        f"| {photo[0].numel() / 1e6:.1f} megapixels | {seconds:.0f} s, {peak:.1f} GB, "
        f"{int(info.iterations)} steps; {_kinds([info])} |"
    )


PARTS = {part.__name__: part for part in (shake, simulated, disks, pages, confidence, sharp, large)}
