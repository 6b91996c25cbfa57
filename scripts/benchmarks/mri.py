"""MRI beside sigpy's reconstruction and dipy's denoiser, each tuned on the score itself."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import torch

import torchtv
from benchmarks import kspace
from benchmarks.timing import race
from torchtv import mri
from torchtv.metrics import psnr
from torchtv.operators import CartesianFourier

HEADER = "| job | peer | torchtv | our time over its |\n" + 4 * "|---" + "|"


def held_out(data: Path, *, in_centre: bool = False) -> Iterator[str]:
    """The relative error on a tenth of a real scan's samples, which neither method has seen."""
    from sigpy.mri.app import EspiritCalib, L1WaveletRecon

    scan = np.load(data / "mri" / "cartesian_ksp.npy")
    held = (scan[0] != 0) & (np.random.default_rng(0).random(scan.shape[1:]) < 0.1)
    if not in_centre:
        held[tuple(slice(side // 2 - 12, side // 2 + 12) for side in held.shape)] = False
    seen = scan * ~held

    def error(image: np.ndarray, maps: np.ndarray) -> float:
        predicted = CartesianFourier(held, maps)(torch.from_numpy(image)).numpy()
        return np.linalg.norm(predicted - held * scan) / np.linalg.norm(held * scan)

    def theirs(weight: float, maps: np.ndarray | None = None) -> np.ndarray:
        maps = EspiritCalib(seen, show_pbar=False).run() if maps is None else maps
        return L1WaveletRecon(seen, maps, weight, show_pbar=False).run()

    maps = EspiritCalib(seen, show_pbar=False).run()
    least, weight = min((error(theirs(w, maps), maps), w) for w in (0.001, 0.002, 0.004, 0.008))
    times = race({"ours": partial(mri.reconstruct, seen), "theirs": partial(theirs, weight)}, 2)
    yield (
        f"| held out {'anywhere' if in_centre else 'outside the centre'} | sigpy, λ {weight}: "
        f"{least:.3f} in {times['theirs']:.1f} s | "
        f"{error(mri.reconstruct(seen), mri.espirit(seen)):.3f} in {times['ours']:.2f} s | "
        f"{times['ours'] / times['theirs']:.2f} |"
    )


def rician(data: Path) -> Iterator[str]:
    """PSNR on a brain slice, over the frame and over the brain. dipy is told the noise's level."""
    from dipy.denoise.nlmeans import nlmeans

    truth = torch.from_numpy(np.load(data / "mri" / "t1_coronal_slice.npy"))

    def scores(image: object) -> tuple[float, float]:
        image = torch.as_tensor(image).reshape(truth.shape)
        return float(psnr(image, truth)), float(psnr(image[truth > 0], truth[truth > 0]))

    for sigma in (0.02, 0.05, 0.1):
        noisy = (truth + sigma * torch.complex(*torch.randn(2, *truth.shape).double())).abs()
        peers = [
            partial(nlmeans, noisy[..., None].numpy(), factor * sigma, patch_radius=patch)
            for factor in (0.8, 1, 1.25, 1.5, 2)
            for patch in (1, 2)
        ]
        found = [scores(peer()) for peer in peers]
        ours = partial(torchtv.denoise, noisy.float(), noise="rician")
        times = race({"ours": ours, "theirs": peers[found.index(max(found))]}, 1)
        yield (
            "| Rician, σ {} | dipy: {:.1f} dB, brain {:.1f} | {:.1f} dB, brain {:.1f} | {:.1f} |"
        ).format(sigma, *np.max(found, 0), *scores(ours()), times["ours"] / times["theirs"])


def cine(data: Path) -> Iterator[str]:
    """A real heartbeat through four simulated coils, with other lines in each frame."""
    frames = torch.tensor(scipy.io.loadmat(data / "mri" / "dataCine8fr.mat")["image0"]).float()
    frames, shape = frames.permute(2, 0, 1) / frames.max(), frames.shape[:2]
    coils = kspace.loops(shape, 4)
    masks = [kspace.pattern(shape, "lines", 8, 8) for _ in frames]
    scans = torch.stack(
        [kspace.scan(f, coils, m, 0.003) for f, m in zip(frames, masks, strict=True)]
    )
    apart = mri.reconstruct(scans, maps=mri.espirit(scans, time_axis=0))
    together = mri.reconstruct(scans, time_axis=0)
    yield (
        f"| cine, {1 / torch.stack(masks).float().mean():.1f}-fold | frame by frame: "
        f"{psnr(apart.abs(), frames):.1f} dB | {psnr(together.abs(), frames):.1f} dB | |"
    )


JOBS = {
    "held-out": held_out,
    "held-out-anywhere": partial(held_out, in_centre=True),
    "rician": rician,
    "cine": cine,
}
