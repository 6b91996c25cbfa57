"""Trotter's thesis (2012): tables 5.1 and 6.1, and the deblurring and aberration experiments.

    python scripts/reproduce.py DATA trotter

The thesis minimises TV(u) + λ/2 ‖A u − f‖², so `weight` is 1 / λ.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchtv
from papers import baselines
from papers.tables import heading, row
from torchtv import models, psf, solvers
from torchtv.metrics import psnr
from torchtv.operators import Blur, Mosaic
from torchtv.problem import Problem

LAMBDA, MOST_STEPS = 16, 2000
SQUARED_ERRORS = (1e-4, 1e-5, 1e-6, 1e-8)
PATTERN, BORDER, MUS = "GRBG", 5, (1.0, 0.7, 1.5)
# fmt: off
PUBLISHED_KODAK = {
    "bilinear": (
        26.35, 33.11, 34.53, 33.76, 26.72, 27.86, 33.53, 23.61, 32.51, 32.51, 29.22, 33.53,
        23.92, 29.28, 32.55, 31.38, 32.15, 28.05, 28.11, 31.65, 28.55, 30.46, 35.20, 26.71,
    ),
    "Alleysson": (
        36.47, 37.72, 40.03, 38.99, 35.92, 37.45, 39.91, 32.69, 40.07, 40.99, 38.02, 41.02,
        34.94, 33.78, 38.25, 40.62, 41.14, 36.68, 37.56, 39.71, 37.88, 36.96, 39.87, 34.96,
    ),
    "TV": (
        39.30, 38.15, 41.41, 39.06, 35.94, 38.65, 39.89, 35.05, 40.86, 40.30, 37.97, 42.35,
        35.90, 35.05, 37.90, 42.42, 40.05, 35.72, 38.87, 40.02, 38.81, 36.83, 40.75, 33.26,
    ),
}
# fmt: on


def noisy(image: Tensor, sigma: float) -> Tensor:
    return image + sigma * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


def steps_to_each_error(solver: solvers.Solver, problem: Problem, exact: Tensor) -> list[str]:
    state, counts = solver.init(problem), []
    for count in range(1, MOST_STEPS + 1):
        state = solver.fused_step(problem, state)
        error = (state.x - exact).square().mean()
        counts += [str(count) for limit in SQUARED_ERRORS[len(counts) :] if error < limit]
        if len(counts) == len(SQUARED_ERRORS):
            break
    return counts + [f"over {MOST_STEPS}"] * (len(SQUARED_ERRORS) - len(counts))


def iterations(data: Path) -> None:
    image = noisy(torchtv.io.read(data / "set12" / "01.png").data[None], 0.1)
    problem = models.denoising(image, 1 / LAMBDA)
    exact = torchtv.denoise(image, 1 / LAMBDA, tol=1e-6)
    fixed = {"tau": 0.01 * LAMBDA, "sigma": 12.5 / LAMBDA, "accelerate": False, "relaxation": 1}
    methods = {
        "Chambolle, τ = 1/8": ("61, 995, 9297", solvers.Chambolle(1 / 8)),
        "Bermúdez-Moreno, τ = 1/4": ("19, 262, 1979", solvers.BermudezMoreno(1 / 4)),
        "Arrow-Hurwicz, τ = 0.01": ("21, 36, 56", solvers.ArrowHurwicz(**fixed)),
        "Chambolle-Pock, τ = 0.01": ("21, 36, 56", solvers.ChambollePock(**fixed)),
        "the default solver": ("", solvers.ChambollePock()),
    }
    heading(
        "Table 5.1: steps to denoise a 256² image (σ = 0.1, λ = 16)",
        "solver",
        "published, ε = 1e-4, 1e-5, 1e-6",
        "ours, mean square error of the same",
        "ours, RMS error of 1e-4",
    )
    for name, (published, solver) in methods.items():
        *counts, last = steps_to_each_error(solver, problem, exact)
        row(name, published, ", ".join(counts), last)


def colour_psnr(result: Tensor | np.ndarray, truth: Tensor) -> float:
    if isinstance(result, np.ndarray):
        result = torch.from_numpy(result).movedim(-1, 0)
    inner = (..., slice(BORDER, -BORDER), slice(BORDER, -BORDER))
    return float(psnr(result.clamp(0, 1)[inner], truth[inner]))


def demosaicking(data: Path) -> None:
    title = "Table 6.1: CPSNR in dB on Kodak, ours (published)"
    heading(title, "image", "bilinear", "Alleysson", "TV, best μ", "TV, μ = 1")
    published, scores = np.array([*PUBLISHED_KODAK.values()]).T, []

    def report(name: object, ours: np.ndarray, theirs: np.ndarray) -> None:
        pairs = (f"{a:.2f} ({b:.2f})" for a, b in zip(ours[:3], theirs, strict=True))
        row(name, *pairs, ours[3])

    for number, theirs in enumerate(published, 1):
        truth = torchtv.io.read(data / "kodak" / f"{number:02}.png").data
        mosaic = Mosaic(PATTERN)(truth)[0]
        linear = [f(mosaic.numpy(), PATTERN) for f in (baselines.bilinear, baselines.alleysson)]
        tv = [colour_psnr(torchtv.demosaic(mosaic, PATTERN, mu=mu), truth) for mu in MUS]
        scores.append(np.array([*(colour_psnr(u, truth) for u in linear), max(tv), tv[0]]))
        report(number, scores[-1], theirs)
    report("mean", np.mean(scores, 0), published.mean(0))

    truth = torchtv.io.read(data / "kodak" / "01.png").data
    mosaic = noisy(Mosaic(PATTERN)(truth)[0], 0.02)
    heading("Figure 6.10: Kodak 1 with noise of σ = 0.02", "setting", "published dB", "ours")
    stated = torchtv.demosaic(mosaic, PATTERN, 1 / 1000, mu=1.46)
    row("λ = 1000, μ = 1.46", 34.70, colour_psnr(stated, truth))
    automatic = torchtv.demosaic(mosaic, PATTERN, sigma=0.02, mu=1.46)
    row("automatic weight, μ = 1.46", "", colour_psnr(automatic, truth))


def deblurring(data: Path) -> None:
    truth, kernel = torchtv.io.read(data / "set12" / "08.png").data[0], psf.gaussian(11, 21)
    blurred = noisy(Blur(kernel)(truth), 1e-3)
    heading("Figure 6.4: a 21 × 21 Gaussian blur, σ = 0.001", "method", "published dB", "ours")
    row("blurred", "", float(psnr(blurred, truth)))
    strengths = np.geomspace(1e-5, 1e-1, 9)
    for name, published, method, settings in [
        ("Wiener, best ratio", "", baselines.wiener, strengths),
        ("Tikhonov, best weight", 28.53, baselines.tikhonov, strengths),
        ("Richardson-Lucy, 10 steps", 22.92, baselines.richardson_lucy, [10]),
        ("Richardson-Lucy, 50 steps", "", baselines.richardson_lucy, [50]),
    ]:
        results = (method(blurred.numpy(), kernel.numpy(), setting) for setting in settings)
        row(name, published, max(float(psnr(result, truth)) for result in results))
    restored = torchtv.deblur(blurred, kernel, 1 / 50_000, boundary="periodic")
    row("TV, λ = 50 000", 30.16, float(psnr(restored, truth)))


def aberration(data: Path) -> None:
    truth = torchtv.io.read(data / "kodak" / "23.png").data[:, 128:384, 96:352]
    wide, narrow = psf.disk(10), psf.disk(2)
    narrow = torch.nn.functional.pad(narrow, [(len(wide) - len(narrow)) // 2] * 4)
    kernels = torch.stack([wide, narrow, wide])
    heading(
        "Figure 6.5: axial aberration (disks of radius 10, 2 and 10), CPSNR in dB",
        "σ",
        "λ",
        "blurred",
        "TV of each channel, as published",
        "`lumachroma`",
    )
    for sigma, fidelity in ((0.001, 50_000), (0.01, 1000)):
        blurred = noisy(Blur(kernels)(truth), sigma)
        results = [
            torchtv.deblur(blurred, kernels, 1 / fidelity, boundary="periodic", regularizer=name)
            for name in ("channelwise", "lumachroma")
        ]
        row(str(sigma), fidelity, *(colour_psnr(u, truth) for u in (blurred, *results)))


def run(data: Path) -> None:
    for experiment in (iterations, demosaicking, deblurring, aberration):
        experiment(data)
