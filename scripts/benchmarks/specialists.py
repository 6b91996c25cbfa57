"""Default calls beside each field's own method."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tifffile
import torch
from torch import Tensor

import torchtv
from benchmarks import scans
from benchmarks.defaults import distance
from benchmarks.timing import race, seconds
from torchtv.metrics import psnr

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


def richardson_lucy(counts: Tensor, psf: Tensor, steps: int = 500) -> Tensor:
    forward, inverse = torch.fft.rfftn, torch.fft.irfftn
    transfer, estimate = forward(torch.fft.ifftshift(psf / psf.sum())), counts
    mirrored = transfer.conj().resolve_conj()
    for _ in range(steps):
        ratio = counts / inverse(forward(estimate) * transfer).clamp_min(1e-6)
        estimate = estimate * inverse(forward(ratio) * mirrored)
    return estimate


def bars(data: Path) -> Iterator[str]:
    files = (data / "microscope" / "bars" / f"{name}.tif" for name in ("data", "kernel", "actual"))
    counts, psf, truth = (torch.tensor(tifffile.imread(file).astype("f4")) for file in files)
    rival = partial(richardson_lucy, counts, psf)
    theirs = min(seconds(rival) for _ in range(2))
    specialist = f"Richardson-Lucy: {fitted_psnr(rival(), truth):.1f} dB in {theirs:.1f} s"
    for boundary in ("periodic", "unknown"):
        task = partial(torchtv.deblur, counts, psf, ndim=3, noise="poisson", boundary=boundary)
        task(tol=0, max_iter=1, solver="richardson-lucy")
        found: list[tuple[Tensor, torchtv.Info]] = []
        taken = seconds(lambda: found.append(task(return_info=True)))  # noqa: B023
        result, info = found[0]
        ours = f"{fitted_psnr(result, truth):.1f} dB in {int(info.iterations)} steps"
        away = distance(task, result, info, 3)
        yield f"| bars, {boundary} | {specialist} | {ours} | {taken / theirs:.1f} | {away:.1f} |"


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


JOBS = {job.__name__: job for job in (signals, bars, spiral)}
