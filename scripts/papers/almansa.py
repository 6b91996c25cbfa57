"""Almansa, Caselles, Haro and Rougé (2006), section 7: ACT against TV, global and local.

    python scripts/reproduce.py DATA almansa

As in the paper, a crop is faded at its border, sampled through its trigonometric interpolant with
A = 1 and T = 20, and ACT is stopped at its best step. The paper's own images are not published, so
the order of the methods can be compared, and not the figures.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from scipy.signal.windows import tukey
from torch import Tensor

import torchtv
from papers.scenes import centres
from papers.tables import heading, row
from torchtv import psf, simulate
from torchtv.metrics import rmse
from torchtv.operators import Blur, FourierSampling
from torchtv.tasks.irregular import act, tv_implicit_euler

SIDE = 149
SHAPE = (SIDE, SIDE)
FOURIER: dict[str, Any] = {"basis": "fourier", "boundary": "periodic"}
Method = Callable[..., Tensor]


def scenes(data: Path) -> Tensor:
    """The crops in levels from 0 to 255, each faded to its mean at the border."""
    crops, fade = 255 * centres(data, SIDE), torch.from_numpy(tukey(SIDE, 0.15)).float()
    means = crops.mean((1, 2, 3), keepdim=True)
    return means + (crops - means) * fade[:, None] * fade


def best_act(truth: Tensor, decay: float, steps: int) -> Method:
    def method(*samples: Any, **keywords: Any) -> Tensor:
        best = torch.zeros_like(truth)

        def keep(state: Any) -> None:
            better = rmse(state.x, truth) < rmse(best, truth)
            best[better] = state.x[better]

        act(*samples, decay=decay, tol=0, max_iter=steps, callback=keep, **keywords)
        return best

    return method


def run(data: Path) -> None:
    truth, generator = scenes(data), torch.Generator().manual_seed(0)
    positions = simulate.grid(SHAPE) + simulate.coloured_noise(SHAPE, 1.0, 20.0)
    sample, blur = FourierSampling(positions, SHAPE), Blur(psf.from_transfer(psf.spot5(), SIDE))
    plain = sample(truth) + 2 * torch.randn(truth.shape, generator=generator)
    blurred = sample(blur(truth)) + torch.randn(truth.shape, generator=generator)
    resample = torchtv.resample
    experiments = {
        "σ = 2": (plain, {"sigma": 2.0}),
        "SPOT 5 blur, σ = 1": (blurred, {"sigma": 1.0, "psf": psf.spot5()}),
    }
    rows = {
        "σ = 2": [
            ("ACT", "2.35", best_act(truth, 0, 40)),
            ("ACT, r = 2", "2.07", best_act(truth, 2, 60)),
            ("TV, implicit Euler", "1.53", tv_implicit_euler),
            ("`resample`, Fourier basis", "", partial(resample, **FOURIER)),
            ("`resample`, spline basis", "", partial(resample, boundary="periodic")),
        ],
        "SPOT 5 blur, σ = 1": [
            ("ACT, r = 2", "10.16", best_act(truth, 2, 400)),
            ("TV, global constraint", "8.05", partial(resample, weight="discrepancy", **FOURIER)),
            ("TV, local constraints", "7.36", partial(resample, weight="local", **FOURIER)),
            ("`resample`, Fourier basis", "", partial(resample, **FOURIER)),
        ],
    }
    heading(None, "data", "method", "published RMSE", "Set12 crops", "SPOT crop", "seconds each")
    for name, (values, keywords) in experiments.items():
        for label, published, method in rows[name]:
            began = time.perf_counter()
            errors = rmse(method(values, positions, SHAPE, **keywords), truth)
            seconds = (time.perf_counter() - began) / len(truth)
            row(name, label, published, errors[:3].mean(), errors[3], seconds)
