"""`torchtv denoise` from file to file, as a whole process, beside a scikit-image script."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image

import quick
import torchtv
from benchmarks.timing import timed
from torchtv.metrics import psnr, rmse

_SCIKIT_IMAGE = """
import sys
from skimage import io, restoration, util
clean = restoration.denoise_tv_chambolle(io.imread(sys.argv[1]), channel_axis=-1)
io.imsave(sys.argv[2], util.img_as_ubyte(clean.clip(0, 1)))
"""
# A child inherits its parent's peak memory, so a small process stands between.
_WITH_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Process(NamedTuple):
    seconds: float
    gigabytes: float


def python(*arguments: object) -> Process:
    """Threads are pinned, since a virtual machine may otherwise leave two on one core."""
    call = [sys.executable, "-c", _WITH_PEAK, sys.executable, *map(str, arguments)]
    environment = os.environ | {"OMP_PROC_BIND": "true"}
    peak, taken = timed(partial(subprocess.check_output, call, env=environment))
    return Process(taken, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9)


def write_noisy(data: Path, path: Path, height: int, width: int) -> torch.Tensor:
    """A wall of Kodak photographs, with noise of 10 levels. Returns it without."""
    squares = [np.asarray(Image.open(f))[:512, :512] for f in sorted((data / "kodak").iterdir())]
    blocks = [[[squares[(8 * r + c) % len(squares)]] for c in range(8)] for r in range(6)]
    wall = np.block(blocks)[-height:, -width:]
    noise = 10 * np.random.default_rng(0).standard_normal(wall.shape, np.float32)
    Image.fromarray((wall + noise).round().clip(0, 255).astype("u1")).save(path, quality=92)
    return torch.tensor(wall).movedim(2, 0) / 255


def denoise(source: Path, target: Path, *options: str) -> Process:
    return python("-m", "torchtv", "denoise", source, "-o", target, "--force", *options)


def score(path: Path, clean: torch.Tensor) -> str:
    return f"{float(psnr(torchtv.io.read(path).data, clean)):.1f} dB"


def distance(source: Path) -> float:
    """Over `tol`, from the command's result to that of the whole picture at a tenth of `tol`."""
    paths = [source.with_name(f"{name}.npy") for name in ("default", "tight")]
    denoise(source, paths[0], "--bits", "32")
    denoise(source, paths[1], "--bits", "32", "--tol", "1e-4")
    return float(rmse(*(torchtv.io.read(path).data for path in paths))) / 1e-3


def photograph(data: Path) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        source, own, other = (Path(folder, f"{name}.jpg") for name in ("in", "own", "other"))
        clean = write_noisy(data, source, *quick.either((3000, 4000), (48, 64)))
        ours, theirs = (
            min(denoise(source, own) for _ in range(2)),
            python("-c", _SCIKIT_IMAGE, source, other),
        )
        return [
            "`torchtv denoise`, 12 megapixels",
            f"{ours.seconds / theirs.seconds:.2f} of the script's time; {ours.gigabytes:.2f} GB",
            f"{ours.seconds:.1f} s, {score(own, clean)}",
            f"scikit-image: {theirs.seconds:.1f} s, {theirs.gigabytes:.2f} GB, "
            + score(other, clean),
            f"{distance(source):.1f}",
        ]


def small(data: Path) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        source, own = Path(folder, "in.png"), Path(folder, "own.png")
        clean = write_noisy(data, source, 512, 512)
        turns = [(denoise(source, own), python("-c", "import torch")) for _ in range(3)]
        ours, bare = (min(runs).seconds for runs in zip(*turns, strict=True))
        return [
            "`torchtv denoise`, a 512² PNG",
            f"{ours - bare:.2f} s more than `import torch`",
            f"{ours:.1f} s, {score(own, clean)}",
            f"`import torch`: {bare:.1f} s",
            f"{distance(source):.1f}",
        ]
