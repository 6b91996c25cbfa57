"""Default calls beside each field's own method."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy.fft import next_fast_len
from torch import Tensor

import torchtv
from benchmarks import scans
from benchmarks.defaults import distance
from benchmarks.timing import race, seconds, timed
from torchtv.metrics import psnr
from torchtv.operators import Blur, Crop
from torchtv.operators.padding import pad

HEADER = "| job | specialist | torchtv | our time over its | distance / tol |\n" + 5 * "|---" + "|"


def fitted_psnr(result: Tensor, truth: Tensor) -> float:
    """After the one scale that fits best, with the truth's greatest value as the peak."""
    scaled = result * (result.conj() * truth).sum() / result.abs().square().sum()
    return float(psnr(scaled / truth.abs().max(), truth / truth.abs().max()))


def signals(data: Path) -> Iterator[str]:
    if not find_spec("prox_tv"):
        yield "| signals | prox-tv is not installed | | | |"
        return
    import prox_tv

    rng = np.random.default_rng(0)
    steps = np.repeat(rng.normal(size=1000), 1000)
    shapes = steps, np.sin(np.arange(10**6) / 5000), rng.normal(size=10**6).cumsum() / 100
    for weight in (20, 300):
        rows = []
        for shape in shapes:
            y = shape + rng.normal(size=10**6)
            calls = {
                "ours": partial(torchtv.denoise, y, weight, ndim=1),
                "theirs": partial(prox_tv.tv1_1d, y, weight),
            }
            error, times = np.abs(calls["ours"]() - calls["theirs"]()).max(), race(calls, 2)
            rows.append((times["ours"] / times["theirs"], times["theirs"], error))
        ratio, theirs, _ = max(rows)
        yield (
            f"| 10⁶ samples, weight {weight} | prox-tv: {1e3 * theirs:.0f} ms | the same to "
            f"{max(row[2] for row in rows):.0e} | {ratio:.2f} | 0 |"
        )


def richardson_lucy(counts: Tensor, psf: Tensor) -> Iterator[Tensor]:
    forward, inverse = torch.fft.rfftn, partial(torch.fft.irfftn, s=counts.shape)
    transfer, estimate = forward(torch.fft.ifftshift(psf / psf.sum())), counts
    mirrored = transfer.conj().resolve_conj()
    while True:
        ratio = counts / inverse(forward(estimate) * transfer).clamp_min(1e-6)
        yield (estimate := estimate * inverse(forward(ratio) * mirrored))


def _deconvolution(
    job: str,
    specialist: str,
    theirs: float,
    truth: Tensor,
    *given: Tensor,
    boundary: str = "unknown",
) -> str:
    task = partial(torchtv.deblur, *given, ndim=3, noise="poisson", boundary=boundary)
    task(1e-3, tol=0, max_iter=1, solver="richardson-lucy")
    (result, info), taken = timed(partial(task, return_info=True))
    ours = f"{fitted_psnr(result, truth):.1f} dB in {int(info.iterations)} steps"
    ours += "" if info.converged else ", not converged"
    away = distance(task, result, info, 3)
    return f"| {job} | {specialist} | {ours} | {taken / theirs:.1f} | {away:.1f} |"


def bars(data: Path, boundary: str = "periodic") -> Iterator[str]:
    files = (data / "microscope" / "bars" / f"{name}.tif" for name in ("data", "kernel", "actual"))
    counts, psf, truth = (torch.tensor(tifffile.imread(file).astype("f4")) for file in files)

    def rival() -> Tensor:
        return next(islice(richardson_lucy(counts, psf), 499, None))

    theirs = min(seconds(rival) for _ in range(2))
    specialist = f"Richardson-Lucy: {fitted_psnr(rival(), truth):.1f} dB in {theirs:.1f} s"
    job = f"bars, {boundary}"
    yield _deconvolution(job, specialist, theirs, truth, counts, psf, boundary=boundary)


def widefield_stack(size: tuple[int, ...] = (32, 80, 80)) -> tuple[Tensor, Tensor, Tensor]:
    """Counts, psf and truth: nuclei with bright spots, in a scene that goes on past the frame."""
    psf = torchtv.psf.widefield((19, 37, 37), (0.3, 0.13, 0.13), na=1.45, wavelength=0.461)
    blur, draw = Blur(psf, "valid", ndim=3), torch.Generator().manual_seed(0)
    sides = [side + sum(margin) for side, margin in zip(size, blur.margins, strict=True)]
    places = torch.stack(torch.meshgrid(*map(torch.arange, sides), indexing="ij"), -1)
    scene, extent, voxel = torch.full(sides, 20.0), torch.tensor(sides), torch.tensor([2.3, 1, 1])
    for count, radius, light in ((10, 20, 300), (80, 3, 1500)):
        for centre in extent * torch.rand(count, 3, generator=draw):
            scene += light * torch.sigmoid(2 * (radius - ((places - centre) * voxel).norm(dim=-1)))
    return torch.poisson(blur(scene), draw), psf, Crop(blur.margins)(scene)


def padded_richardson_lucy(counts: Tensor, psf: Tensor, steps: int = 200) -> Iterator[Tensor]:
    """Each iterate, on a mirrored margin as wide as the psf reaches."""
    sides = [
        next_fast_len(n + k - 1, real=True) for n, k in zip(counts.shape, psf.shape, strict=True)
    ]
    margins = [
        (k // 2, s - n - k // 2) for s, n, k in zip(sides, counts.shape, psf.shape, strict=True)
    ]
    kernel = pad(
        psf,
        [
            (s // 2 - k // 2, (s + 1) // 2 - (k + 1) // 2)
            for s, k in zip(sides, psf.shape, strict=True)
        ],
        "zero",
    )
    iterates = richardson_lucy(pad(counts, margins, "reflect"), kernel)
    return map(Crop(margins), islice(iterates, steps))


def widefield(data: Path) -> Iterator[str]:
    counts, psf, truth = widefield_stack()
    rival = partial(padded_richardson_lucy, counts, psf)
    best = max(fitted_psnr(iterate, truth) for iterate in rival())
    theirs = seconds(lambda: deque(rival(), 1))
    specialist = f"padded Richardson-Lucy: {best:.1f} dB at its best, 200 steps in {theirs:.1f} s"
    yield _deconvolution("widefield", specialist, theirs, truth, counts, psf)


def spiral(data: Path) -> Iterator[str]:
    y, operator, reference = scans.spiral(data)
    task, rival = partial(torchtv.restore, y, operator), partial(scans.cg_sense, y, operator)
    result, info = task(return_info=True)
    times = race({"theirs": rival, "default": task, "weight": partial(task, **info.settings)}, 2)
    specialist = f"CG-SENSE: {fitted_psnr(rival(), reference):.1f} dB in {times['theirs']:.2f} s"
    ours = f"{fitted_psnr(result, reference):.1f} dB in {int(info.iterations)} steps"
    away = distance(task, result, info)
    for name in ("default", "weight"):
        ratio = times[name] / times["theirs"]
        yield f"| spiral, {name} | {specialist} | {ours} | {ratio:.1f} | {away:.1f} |"


JOBS = {job.__name__: job for job in (signals, bars, widefield, spiral)}
JOBS["bars-unknown"] = partial(bars, boundary="unknown")
