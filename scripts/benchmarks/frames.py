"""`combine` on simulated and real frames, and `denoise` on many bands, each beside its rival."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage, stats

import quick
import torchtv
from simulator import bursts, cubes
from torchtv.metrics import psnr
from torchtv.operators import Mosaic

HEADER = "| data | torchtv | beside it |\n|---|---|---|"


def _picture(path: Path, is_grey: bool = True) -> np.ndarray:
    data = torchtv.io.read(path).data.numpy()
    return data.mean(0, keepdims=True) if is_grey else data


def _kodak(data: Path, every: int) -> list[Path]:
    return quick.some(sorted((data / "kodak").glob("*.png"))[1::every])


def simulated(data: Path) -> Iterator[str]:
    """Twelve frames of 96², with 1% of noise, at a zoom of 2."""
    scores = []
    for seed, path in enumerate(_kodak(data, 3)):
        frames, scene, transforms = map(torch.from_numpy, bursts.burst(_picture(path), 96, seed))
        found = (torchtv.combine(frames, zoom=2, motion=own) for own in ("auto", transforms))
        scores.append([float(psnr(x, scene)) for x in (*found, torchtv.zoom(frames[0], 2))])
    ours, given, single = np.transpose(scores)
    for name, rival in (("one frame, zoomed", single), ("the true motion", given)):
        gain = ours - rival
        beside = f"over {name}: {gain.mean():+.2f}, at least {gain.min():+.2f}"
        yield f"| bursts | {ours.mean():.2f} dB | {beside} |"


def speed(data: Path) -> Iterator[str]:
    for is_grey in (True, False):
        ground = np.tile(_picture(data / "kodak" / "05.png", is_grey), (1, 3, 2))
        frames = torch.from_numpy(bursts.burst(ground, quick.either(512, 32), 0).frames)
        torchtv.combine(frames[:4, :, :96, :96], zoom=2, tol=0, max_iter=2)  # loads the kernels
        began = time.perf_counter()
        steps = int(torchtv.combine(frames, zoom=2, return_info=True)[1].iterations)
        yield f"| {tuple(frames.shape)} | {time.perf_counter() - began:.1f} s, {steps} steps | |"


def microscopes(data: Path) -> Iterator[str]:
    for path in quick.some(sorted((data / "microscope-noise" / "reference").glob("*.png"))):
        name, scene = path.stem.removesuffix("_1"), torch.from_numpy(_picture(path))
        paths = sorted((data / "microscope-noise" / "noisy").glob(f"{name}_?.png"))
        frames = torch.from_numpy(np.stack([_picture(own) for own in paths]))
        ours, rival = (
            psnr(x, scene) for x in (torchtv.combine(frames), torchtv.denoise(frames.mean(0)))
        )
        yield f"| {name} | {float(ours):.2f} dB | their mean, denoised: {float(rival):.2f} |"


def stars(data: Path) -> Iterator[str]:
    """The motion of the M13 frames, against the centroids of their brightest stars."""
    paths = sorted((data / "astronomy").glob("M13_blue_*.fits"))
    frames = torch.stack([torchtv.io.read(path).data[0] for path in paths])
    unsolved = {"compare": False, "tol": 0, "max_iter": 0, "return_info": True}
    transforms = torchtv.combine(frames, 1.0, **unsolved)[1].transforms
    planes = [ndimage.gaussian_filter(frame.numpy(), 3.5) for frame in frames]
    planes = [plane - ndimage.uniform_filter(plane, 35) for plane in planes]
    inner = np.pad(planes[0][80:-80, 80:-80], 80)
    peaks = np.argwhere((inner == ndimage.maximum_filter(planes[0], 31)) & (inner > 0))
    peaks = peaks[np.argsort(-inner[tuple(peaks.T)])[:100]]

    def centroid(plane: np.ndarray, guess: np.ndarray) -> np.ndarray:
        corner = guess.round().astype(int) - 12
        patch = plane[corner[0] : corner[0] + 25, corner[1] : corner[1] + 25]
        return corner + ndimage.center_of_mass(np.maximum(patch - 0.4 * patch.max(), 0))

    first, worst = np.array([centroid(planes[0], peak) for peak in peaks]), 0.0
    for plane, transform in zip(planes[1:], transforms[1:], strict=True):
        moved = np.c_[first, np.ones(len(first))] @ np.linalg.inv(transform.numpy()).T
        errors = [centroid(plane, own) - own for own in moved[:, :2] / moved[:, 2:]]
        worst = max(worst, float(np.linalg.norm(stats.trim_mean(errors, 0.1))))
    yield f"| M13 | at most {worst:.2f} pixels off | the mean of 100 stars' centroids |"


def aberration(data: Path) -> Iterator[str]:
    """Red is 2 pixels too far out at the corners, and blue 2 too far in.

    The photographs are halved, and with that their own aberration.
    """
    sensor, errors, scores = Mosaic("RGGB"), [], []
    unsolved = {"weight": 1.0, "aberration": "auto", "tol": 0, "max_iter": 0, "return_info": True}
    for path in _kodak(data, 4):
        scene = torch.nn.functional.avg_pool2d(torchtv.io.read(path).data, 2)
        centre = (np.array(scene.shape[1:]) - 1) / 2
        scales = 1 + np.array([2, 0, -2]) / np.linalg.norm(centre)
        planes = [
            ndimage.affine_transform(plane, np.eye(2) / m, centre * (1 - 1 / m), mode="mirror")
            for plane, m in zip(scene.numpy(), scales, strict=True)
        ]
        seen = torch.from_numpy(np.stack(planes)) + 0.005 * torch.randn(scene.shape)
        colour, info = torchtv.demosaic(
            sensor(seen)[0], "RGGB", aberration="auto", return_info=True
        )
        infos = torchtv.deblur(seen, [[1.0]], **unsolved)[1], info
        found = np.array([own.settings["aberration"].numpy() for own in infos])
        errors.append(np.abs(found - scales).max(1) * np.linalg.norm(centre))
        plain = torchtv.demosaic(sensor(seen)[0], "RGGB")
        scores.append([float(psnr(result, scene)) for result in (colour, plain)])
    for name, own in zip(("deblur", "demosaic"), np.transpose(errors), strict=True):
        yield f"| aberration, {name} | {own.mean():.2f} pixels off, at most {own.max():.2f} | |"
    yield "| its demosaicking | {:.1f} dB | uncorrected: {:.1f} |".format(*np.mean(scores, 0))


def spectra(data: Path) -> Iterator[str]:
    """Thirty bands that mix five pictures."""
    paths, rng = sorted((data / "kodak").glob("*.png")), np.random.default_rng(0)
    for seed, noise in enumerate(quick.some((0.02, 0.05, 0.1))):
        pictures = np.concatenate(
            [_picture(path)[:, 200:328, 200:328] for path in paths[seed::5][:5]]
        )
        clean = cubes.cube(pictures, seed)
        noisy = clean + noise * rng.standard_normal(clean.shape)
        flat = noisy.reshape(len(noisy), -1)
        basis = np.linalg.svd(flat, full_matrices=False)[0][:, : len(pictures)]
        projected = (basis @ (basis.T @ flat)).reshape(clean.shape)
        ours = torchtv.denoise(torch.from_numpy(noisy).float()).numpy()
        scores = [-10 * np.log10(np.mean((x - clean) ** 2)) for x in (ours, projected)]
        yield f"| 30 bands, noise {noise} | {scores[0]:.2f} dB | the true rank: {scores[1]:.2f} |"


def diffusion(data: Path) -> Iterator[str]:
    """The RMS error of the fractional anisotropy, in 65 volumes with Rician noise."""
    from dipy.core.gradients import gradient_table
    from dipy.denoise.localpca import mppca
    from dipy.reconst.dti import TensorModel

    vectors = np.loadtxt(data / "mri" / "small_64D.bvec").reshape(-1, 3)
    vectors[0], rng = 0, np.random.default_rng(0)
    model = TensorModel(gradient_table(np.r_[0, [1000] * 64], bvecs=vectors))
    for seed, noise in enumerate(quick.some((0.04, 0.1))):
        clean, truth = cubes.diffusion(vectors[1:], 16, seed)
        noisy = np.hypot(*(noise * rng.standard_normal((2, *clean.shape)) + [clean, 0 * clean]))
        ours = torchtv.denoise(torch.from_numpy(noisy).float(), ndim=3).numpy()
        scans = np.moveaxis(ours, 0, -1), mppca(last := np.moveaxis(noisy, 0, -1)), last
        errors = [np.sqrt(np.mean((model.fit(scan).fa - truth) ** 2)) for scan in scans]
        yield "| diffusion, noise {} | {:.4f} | MP-PCA: {:.4f}; none: {:.4f} |".format(
            noise, *errors
        )


PARTS = {
    part.__name__: part
    for part in (simulated, speed, microscopes, stars, aberration, spectra, diffusion)
}
