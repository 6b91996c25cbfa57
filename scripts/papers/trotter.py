"""Trotter's thesis (2012): its tables, and the figures of chapters 5 and 6.

    python scripts/reproduce.py DATA trotter

The thesis minimises TV(u) + λ/2 ‖A u − f‖², so `weight` is 1 / λ.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import quick
import torchtv
import unrolled
from papers import baselines
from papers.tables import heading, row
from torchtv import models, psf, solvers
from torchtv.metrics import psnr
from torchtv.operators import Blur, Gradient, Mosaic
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


def read(path: Path) -> Tensor:
    side = quick.either(None, 32)
    return torchtv.io.read(path).data[:, :side, :side]


def noisy(image: Tensor, sigma: float) -> Tensor:
    return image + sigma * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


def steps_to_each_error(solver: solvers.Solver, problem: Problem, exact: Tensor) -> list[str]:
    state, counts = solver.init(problem), []
    for count in quick.some(range(1, MOST_STEPS + 1), 20):
        state = solver.fused_step(problem, state)
        error = (state.x - exact).square().mean()
        counts += [str(count) for limit in SQUARED_ERRORS[len(counts) :] if error < limit]
        if len(counts) == len(SQUARED_ERRORS):
            break
    return counts + [f"over {MOST_STEPS}"] * (len(SQUARED_ERRORS) - len(counts))


def iterations(data: Path) -> None:
    image = noisy(read(data / "set12" / "01.png")[None], 0.1)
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


def primal_solvers(data: Path) -> None:
    image = noisy(read(data / "set12" / "01.png")[None, :, ::2, ::2].double(), 0.1)
    problem, gradient = models.denoising(image, 1 / LAMBDA), Gradient(2)

    def slope(u: Tensor, beta: float) -> float:
        field = gradient(u)
        lengths = (field.square().sum(2, keepdim=True) + beta**2).sqrt()
        return float((gradient.H(field / lengths) + LAMBDA * (u - image)).norm())

    betas = (1, 0.01, 0.001)
    title = "Figure 5.2: the norm of the smoothed objective's gradient, over its first"
    heading(title, "solver", "steps", *(f"β = {beta}" for beta in betas))
    methods = {solvers.GradientDescent: 100, solvers.Newton: 15, solvers.ChanGolubMulet: 15}
    for method, steps in methods.items():
        results = (
            method(beta)(problem, tol=0, max_iter=quick.either(steps, 1)).x for beta in betas
        )
        ratios = (
            slope(u, beta) / slope(image, beta) for u, beta in zip(results, betas, strict=True)
        )
        row(method.name, steps, *(f"{ratio:.0e}" for ratio in ratios))


def edges(data: Path) -> None:
    edge = (torch.arange(16) >= 8).float().expand(16, 16)
    seen = Mosaic(PATTERN).H(torch.ones(1, 16, 16)) > 0
    heading("Figure 6.7: RMS error of a vertical edge", "samples", "TV", "harmonic")
    for name, known in (("green", seen[1]), ("red", seen[0])):
        results = (torchtv.inpaint(edge, ~known, regularizer=r) for r in ("tv", "h1"))
        row(name, *(f"{torchtv.metrics.rmse(u, edge):.3f}" for u in results))


def artefacts(data: Path) -> None:
    title = "Figures 6.8 and 6.9: CPSNR in dB, on the whole image and at colour edges"
    heading(title, "Kodak", "vectorial TV", "Alleysson", "luminance and chrominance TV")
    for number in (5, 3):
        truth = read(data / "kodak" / f"{number:02}.png")
        mosaic, change = (
            Mosaic(PATTERN)(truth)[0],
            Gradient(2)(truth - truth.mean(0)).norm(dim=(0, 1)),
        )
        at_edges = change >= change.quantile(0.99)
        linear = torch.from_numpy(baselines.alleysson(mosaic.numpy(), PATTERN)).movedim(-1, 0)
        results = (
            torchtv.demosaic(mosaic, PATTERN, regularizer="tv"),
            linear.float(),
            torchtv.demosaic(mosaic, PATTERN),
        )
        errors = ((u.clamp(0, 1) - truth)[:, at_edges].square().mean() for u in results)
        pairs = zip(results, errors, strict=True)
        row(number, *(f"{colour_psnr(u, truth):.2f}, {-10 * e.log10():.2f}" for u, e in pairs))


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

    for number, theirs in enumerate(quick.some(published), 1):
        truth = read(data / "kodak" / f"{number:02}.png")
        mosaic = Mosaic(PATTERN)(truth)[0]
        linear = [f(mosaic.numpy(), PATTERN) for f in (baselines.bilinear, baselines.alleysson)]
        tv = [colour_psnr(torchtv.demosaic(mosaic, PATTERN, mu=mu), truth) for mu in MUS]
        scores.append(np.array([*(colour_psnr(u, truth) for u in linear), max(tv), tv[0]]))
        report(number, scores[-1], theirs)
    report("mean", np.mean(scores, 0), published.mean(0))


def noisy_mosaic(data: Path) -> None:
    truth = read(data / "kodak" / "01.png")

    def score(sigma: float, weight: float | str, mu: float, pattern: str = PATTERN) -> float:
        mosaic = noisy(Mosaic(pattern)(truth)[0], sigma)
        return colour_psnr(torchtv.demosaic(mosaic, pattern, weight, sigma=sigma, mu=mu), truth)

    heading("Figure 6.10: Kodak 1 with noise of σ = 0.02", "setting", "published dB", "ours")
    row("λ = 1000, μ = 1.46", 34.70, score(0.02, 1e-3, 1.46))
    others = (score(0.02, 1e-3, 1.46, pattern) for pattern in ("RGGB", "BGGR", "GBRG"))
    row("the same, best other Bayer pattern", "", max(others))
    row("automatic weight, μ = 1.46", "", score(0.02, "auto", 1.46))
    grid = quick.some((weight, mu) for weight in (2e-3, 4e-3, 7e-3) for mu in (1.0, 1.46, 2.5))
    row("the best of nine pairs of λ and μ", "", max(score(0.02, *pair) for pair in grid))
    row("λ = 1000, μ = 1.46, but σ = 0.015", "", score(0.015, 1e-3, 1.46))
    with torch.no_grad():
        learned = unrolled.pretrained("demosaic")(
            noisy(Mosaic(PATTERN)(truth), 0.02), PATTERN, sigma=0.02
        )
    row("the learned prior", "", colour_psnr(learned, truth))
    row("Menon and Calvagno", 32.95, "")


def deblurring(data: Path) -> None:
    truth, kernel = read(data / "set12" / "08.png")[0], psf.gaussian(11, 21)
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
    truth = quick.either(truth, truth[:, :32, :32])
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
    for sigma, fidelity in quick.some(((0.001, 50_000), (0.01, 1000))):
        blurred = noisy(Blur(kernels)(truth), sigma)
        results = [
            torchtv.deblur(blurred, kernels, 1 / fidelity, boundary="periodic", regularizer=name)
            for name in ("channelwise", "lumachroma")
        ]
        row(str(sigma), fidelity, *(colour_psnr(u, truth) for u in (blurred, *results)))


EXPERIMENTS = (
    iterations,
    primal_solvers,
    demosaicking,
    edges,
    artefacts,
    noisy_mosaic,
    deblurring,
    aberration,
)
