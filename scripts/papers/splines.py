"""The spline resampling poster, figure 8: PSNR and time of five methods at three noise levels.

    python scripts/reproduce.py DATA splines

The samples have A = 1 and T = 20, and come from scipy's quintic spline, which is neither basis. The
poster's image is not published, so the order of the methods can be compared, and not the figures.
"""

import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import map_coordinates

import torchtv
from papers.scenes import centres
from papers.tables import heading, row
from torchtv import simulate
from torchtv.metrics import psnr
from torchtv.tasks.irregular import act, tikhonov_splines, tv_splines

SIDE = 160
SHAPE = (SIDE, SIDE)
SIGMAS = (1, 5, 10)
PERIODIC = partial(torchtv.resample, boundary="periodic")
METHODS = {
    "ACT": ("42.36, 28.27, 22.24", partial(act, voronoi=False)),
    "ACT's spline twin": ("42.28, 34.41, 31.32", partial(act, basis="spline", voronoi=False)),
    "Tikhonov splines": ("42.11, 34.44, 31.65", tikhonov_splines),
    "TV splines": ("43.88, 35.62, 32.11", partial(tv_splines, tol=0, max_iter=100)),
    "`resample`, spline basis": ("", PERIODIC),
    "`resample`, Fourier basis": ("", partial(PERIODIC, basis="fourier")),
}


def run(data: Path) -> None:
    truth, generator = centres(data, SIDE), torch.Generator().manual_seed(0)
    positions = simulate.grid(SHAPE) + simulate.coloured_noise(SHAPE, 1.0, 20.0)
    at = positions.movedim(-1, 0).numpy()
    clean = np.stack([map_coordinates(u, at, order=5, mode="grid-wrap") for u in truth[:, 0]])
    noise = torch.randn(truth.shape, generator=generator)
    columns = "published dB, σ = 1, 5, 10", "Set12 crops", "SPOT crop", "seconds each"
    heading(None, "method", *columns)
    for name, (published, method) in METHODS.items():
        began, scores = time.perf_counter(), []
        for sigma in SIGMAS:
            values = torch.from_numpy(clean)[:, None] + sigma / 255 * noise
            scores.append(psnr(method(values, positions, SHAPE, sigma=sigma / 255), truth))
        seconds = (time.perf_counter() - began) / (len(SIGMAS) * len(truth))
        set12 = ", ".join(f"{score[:3].mean():.2f}" for score in scores)
        spot = ", ".join(f"{score[3]:.2f}" for score in scores)
        row(name, published, set12, spot, seconds)
