"""Fit the weight's map for many bands, on cubes of DATA/photographs and on diffusion phantoms.

python scripts/calibrate_bands.py DATA
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch

import quick
import torchtv
from simulator import cubes
from torchtv.weights import bands

MAPS = [(2.0, 16.0, 0.5), (3.0, 8.0, 0.5), (4.0, 16.0, 1.0), (3.0, 48.0, 1.0), (6.0, 8.0, 0.75)]
Case = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


def cases(data: Path) -> Iterator[Case]:
    """Noisy bands, and the function that gives a result's errors."""
    rng, paths = np.random.default_rng(0), sorted((data / "photographs").glob("*.png"))
    for seed, noise in ((10, 0.02), (11, 0.07)):
        pictures = [torchtv.io.read(path).data[1, 200:280, 200:280] for path in paths[seed::11]]
        clean = cubes.cube(np.stack(pictures), seed, 20)
        yield clean + noise * rng.standard_normal(clean.shape), lambda x, clean=clean: x - clean
        axes = rng.standard_normal((32, 3))
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        scan, truth = cubes.diffusion(axes, 16, seed)
        noisy = np.hypot(*(1.5 * noise * rng.standard_normal((2, *scan.shape)) + [scan, 0 * scan]))
        yield noisy, lambda x, axes=axes, truth=truth: cubes.anisotropy_of(x, axes) - truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    losses = []
    for noisy, errors in quick.some(cases(quick.parse(parser).data)):
        data, given = torch.from_numpy(noisy).float(), {"ndim": noisy.ndim - 1, "tol": 0}
        rule, scores = torchtv.denoise(data, max_iter=0, return_info=True, **given)[1].rule, []
        for peak, edge, fall in quick.some(MAPS):
            with patch.multiple(bands, PEAK=peak, EDGE=edge, FALL=fall):
                result = torchtv.denoise(data, rule, max_iter=50, **given)
            scores.append(10 * np.log10(np.mean(errors(result.numpy()) ** 2)))
        losses.append(np.array(scores) - min(scores))
    for choice, own in zip(MAPS, np.transpose(losses), strict=False):
        print(f"PEAK, EDGE, FALL = {choice}: {own.mean():.2f} dB lost, {own.round(2)}")


if __name__ == "__main__":
    main()
