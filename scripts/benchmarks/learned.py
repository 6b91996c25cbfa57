"""The learned prior beside default total variation. Neither call is told anything of the noise."""

import io
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import PIL.Image
import torch
from scipy import ndimage
from torch import Tensor

import quick
import torchtv
import unrolled
from benchmarks import kspace, phantoms
from benchmarks.automatic import decibels, draw
from benchmarks.timing import race
from simulator.scenes import Scenes
from torchtv import psf, simulate
from torchtv.metrics import psnr
from torchtv.operators import Blur, CartesianFourier, Mosaic, Radon, SplineSampling

HEADER = "| Case | Images | TV, dB | Learned, dB | Gain | Least gain |\n" + 6 * "|---" + "|"

Call = Callable[..., Tensor]
Case = tuple[Call, Tensor]


@dataclass(frozen=True)
class Sets:
    """Every so many of the public files. `side` keeps only the middle of each."""

    data: Path
    every: int
    side: int | None

    def files(self, folder: str, pattern: str = "*") -> list[Path]:
        return quick.some(sorted((self.data / folder).glob(pattern))[:: self.every])

    def read(self, file: Path, most: int | None = None) -> Tensor:
        return middle(torchtv.io.read(file).data, min(self.side or 9999, most or 9999))

    def images(self, folder: str, most: int | None = None) -> list[Tensor]:
        return [self.read(file, most) for file in self.files(folder, "*.png")]

    def camera_pairs(self) -> list[tuple[Tensor, Tensor]]:
        files = self.files("camera-noise", "*_real.*")
        means = (file.with_name(file.name.replace("_real", "_mean")) for file in files)
        return [(self.read(a), self.read(b)) for a, b in zip(files, means, strict=True)]


def middle(image: Tensor, side: int) -> Tensor:
    top, left = (max(length - side, 0) // 2 for length in image.shape[-2:])
    return image[..., top : top + side, left : left + side].contiguous()


def noisy(image: Tensor, sigma: float) -> Tensor:
    return image + sigma * torch.randn_like(image)


def row(name: str, cases: Iterable[Case], border: int = 0, other: object = "learned") -> str:
    inner = ..., *[slice(border, -border or None)] * 2
    scores = [
        [float(psnr(x[inner], truth[inner])) for x in (call(), call(regularizer=other))]
        for call, truth in cases
    ]
    return scored(name, scores)


def scored(name: str, scores: list[list[float]]) -> str:
    plain, learned = np.array(scores).T
    gains = learned - plain
    means = f"{plain.mean():.2f} | {learned.mean():.2f} | {gains.mean():+.2f}"
    return f"| {name} | {len(gains)} | {means} | {gains.min():+.2f} |"


def white_noise(sets: Sets) -> Iterator[str]:
    for folder, levels in quick.some([("set12", 25), ("set12", 5), ("set12", 50), ("kodak", 25)]):
        cases = [(partial(torchtv.denoise, noisy(x, levels / 255)), x) for x in sets.images(folder)]
        yield row(f"denoise {folder}, σ = {levels}/255", cases)


def real_noise(sets: Sets) -> Iterator[str]:
    for name, pattern in (("scanning", "[CT]*"), ("widefield", "W*")):
        files = sets.files("microscope-noise/noisy", pattern)
        truths = (sets.read(f.parents[1] / "reference" / f"{f.stem[:-1]}1.png") for f in files)
        calls = (partial(torchtv.denoise, sets.read(file)) for file in files)
        yield row(f"real noise, {name} microscopes", zip(calls, truths, strict=True))
    cases = [(partial(torchtv.denoise, y), x) for y, x in sets.camera_pairs()]
    yield row("real noise, cameras", cases)


def blurs(sets: Sets) -> Iterator[str]:
    """Each boundary gets data that was blurred with it."""
    shakes = [torchtv.io.read_psf(path) for path in sorted((sets.data / "kernels").iterdir())]
    kernels = [*(shake / shake.sum() for shake in shakes), psf.gaussian(1.6), psf.disk(4)]

    def cases(folder: str, boundary: str) -> Iterator[Case]:
        for at, image in enumerate(sets.images(folder, 256)):
            kernel = kernels[at % len(kernels)]
            data = noisy(Blur(kernel, boundary.replace("unknown", "valid"))(image), 0.01)
            truth = middle(image, data.shape[-1])
            yield partial(torchtv.deblur, data, kernel, boundary=boundary), truth

    for boundary in ("unknown", "periodic", "reflect", "replicate", "zero"):
        yield row(f"deblur set12, {boundary} boundary", cases("set12", boundary))
    yield row("deblur kodak, unknown boundary", cases("kodak", "unknown"))


def mosaics(sets: Sets) -> Iterator[str]:
    cases = [
        (partial(torchtv.demosaic, Mosaic("GRBG")(x), "GRBG"), x) for x in sets.images("kodak")
    ]
    yield row("demosaic kodak", cases, border=5)


def gaps(sets: Sets) -> Iterator[str]:
    images = sets.images("set12", 256)
    for name, width, share in (("half the pixels", 0, 0.5), ("a tenth, in holes", 2, 0.1)):
        fields = [ndimage.gaussian_filter(torch.randn_like(x[0]).numpy(), width) for x in images]
        masks = [torch.from_numpy(field < np.quantile(field, share)) for field in fields]
        pairs = zip(images, masks, strict=True)
        yield row(f"inpaint {name}", [(partial(torchtv.inpaint, x * ~m, m), x) for x, m in pairs])
    halve = partial(torch.nn.functional.interpolate, scale_factor=0.5, mode="bicubic")
    small = [noisy(halve(x[None], antialias=True)[0], 0.004) for x in images]
    calls = [partial(torchtv.zoom, y, 2) for y in small]
    yield row("zoom by 2", zip(calls, images, strict=True))

    def shaken(seed: int, image: Tensor) -> Case:
        shape = (image.shape[-1] - 16,) * 2
        places = simulate.grid(shape) + simulate.coloured_noise(shape, 1, 20, seed=seed)
        values = noisy(SplineSampling(places + 8, image.shape[1:], "reflect")(image), 0.02)
        return partial(torchtv.resample, values, places, shape), middle(image, shape[0])

    yield row("resample a shaken grid", [shaken(*numbered) for numbered in enumerate(images)])


def jpeg(sets: Sets) -> Iterator[str]:
    def case(image: Tensor, quality: int) -> Case:
        picture = PIL.Image.fromarray((255 * image).round().byte().movedim(0, 2).numpy())
        picture.save(file := io.BytesIO(), "JPEG", quality=quality)
        return partial(torchtv.dejpeg, file.getvalue()), image

    images = enumerate(sets.images("kodak", 256))
    yield row("dejpeg, quality 10 to 80", [case(x, (10, 30, 50, 80)[k % 4]) for k, x in images])


def _stack(sets: Sets) -> Tensor:
    """Part of a real confocal stack of nuclei, binned so that little of its own noise is left."""
    stack = torchtv.io.read(sets.data / "microscope" / "dapi_001.tif").data.squeeze().float()
    stack = middle(torch.nn.functional.avg_pool2d(stack, 2), sets.side or 96)[:24]
    return (stack - stack.min()) / (stack.max() - stack.min())


def _brain(sets: Sets) -> Tensor:
    brain = (
        torchtv.io.read(sets.data / "mri" / "anatomical.nii").data.squeeze().float().clamp_min(0)
    )
    return brain / brain.max()


def volumes(sets: Sets) -> Iterator[str]:
    truths = _stack(sets), _brain(sets)
    cases = [(partial(torchtv.denoise, noisy(x, 0.08), ndim=3), x) for x in truths]
    yield row("denoise a volume", cases)
    kernel = psf.widefield((11, 15, 15), (0.25, 0.1, 0.1), 1.3, 0.5)
    blurred = [noisy(Blur(kernel, "reflect", ndim=3)(x), 0.01) for x in truths]
    calls = [partial(torchtv.deblur, y, kernel, ndim=3, boundary="reflect") for y in blurred]
    yield row("deconvolve a volume", zip(calls, truths, strict=True))


def scans(sets: Sets) -> Iterator[str]:
    brain = torch.from_numpy(np.load(sets.data / "mri" / "t1_coronal_slice.npy")).float()
    brain, scores = middle(brain, sets.side or 256), []
    for kind, acceleration in quick.some([("lines", 4), ("regular", 3), ("points", 6)]):
        image, maps = brain * kspace.smooth_phase(brain.shape, 1), kspace.loops(brain.shape, 8)
        data = kspace.scan(image, maps, kspace.pattern(brain.shape, kind, acceleration), 0.01)
        results = (torchtv.mri.reconstruct(data, regularizer=r) for r in (None, "learned"))
        scores.append([float(psnr(x.abs(), brain)) for x in results])
    yield scored("k-space of a brain, simulated", scores)

    scan = np.load(sets.data / "mri" / "cartesian_ksp.npy")
    held = (scan[0] != 0) & (np.random.default_rng(0).random(scan.shape[1:]) < 0.1)
    held[tuple(slice(side // 2 - 12, side // 2 + 12) for side in held.shape)] = False
    sampler = CartesianFourier(held, torchtv.mri.espirit(scan * ~held))
    results = (torchtv.mri.reconstruct(scan * ~held, regularizer=r) for r in (None, "learned"))
    errors = [np.linalg.norm(sampler(torch.from_numpy(x)).numpy() - held * scan) for x in results]
    signal = np.linalg.norm(held * scan)
    yield scored(
        "real k-space, at samples held out", [[20 * math.log10(signal / e) for e in errors]]
    )

    side, cases = sets.side or 192, []
    for seed in quick.some(range(2)):
        made = phantoms.scan(seed, side, side // 5, noise=0.005, texture=0.05)
        call = partial(torchtv.ct.reconstruct, torch.from_numpy(made.sinogram), made.angles)
        cases.append((call, torch.from_numpy(made.truth)))
    yield row("sparse-view CT of phantoms", cases)
    angles, slices = torch.arange(48) * math.pi / 48, [brain]
    views = [Radon(angles, x.shape)(x) for x in slices]
    calls = [partial(torchtv.ct.reconstruct, noisy(y, 0.005 * y.max()), angles) for y in views]
    yield row("sparse-view CT of a brain", zip(calls, slices, strict=True))


def simulated(sets: Sets) -> Iterator[str]:
    """The cases that score the automatic settings."""
    scenes, groups = Scenes.read(sets.data / "kodak"), defaultdict(list)
    for index in quick.some(range(0, 520, sets.every)):
        kind, case = draw(index, scenes)
        with warnings.catch_warnings(action="ignore"):
            pair = [decibels(case.run(regularizer=r), case) for r in (None, "learned")]
        if not (case.task == "denoise" and case.noise == "none"):
            groups[kind].append(pair)
            groups["all"].append(pair)
    for kind, scores in sorted(groups.items()):
        gains = np.diff(scores)
        counts = f"{(gains > 0).mean():.0%} ahead, {(gains < -1).sum()} over 1 dB behind"
        yield scored(f"simulated, {kind}: {counts}", scores)


def networks(sets: Sets) -> Iterator[str]:
    """`unrolled.pretrained`, and a `Denoiser` that knows white noise only. All are told σ."""
    images, kernel = sets.images("set12", 256), psf.disk(3)
    places = simulate.grid((96, 96)) + simulate.coloured_noise((96, 96), 1, 20, seed=0)
    sampler = SplineSampling(places + 8, (112, 112), "reflect")
    inputs = {
        "denoise": [(x, (x,)) for x in sets.images("set12")],
        "deblur": [
            (middle(x, 248), (middle(Blur(kernel, "reflect")(x), 248), kernel)) for x in images
        ],
        "demosaic": [(x, (Mosaic("GRBG")(x), "GRBG")) for x in sets.images("kodak", 256)],
        "resample": [(middle(x, 96), (sampler(middle(x, 112)), places, (96, 96))) for x in images],
    }
    for (task, cases), levels in zip(inputs.items(), (25, 2.55, 0, 5), strict=True):
        methods, scores = (getattr(torchtv, task), unrolled.pretrained(task)), []
        for truth, (data, *others) in cases:
            given = noisy(data, levels / 255), *others
            with torch.no_grad():
                scores.append([float(psnr(f(*given, sigma=levels / 255), truth)) for f in methods])
        yield scored(f'pretrained("{task}"), σ = {levels}/255', scores)
    prior = unrolled.pretrained("denoise").priors["grey"]
    plain = torchtv.Denoiser(lambda x, sigma: prior(x, sigma))
    cases = [(partial(torchtv.deblur, noisy(y, 0.01), k), x) for x, (y, k) in inputs["deblur"]]
    with torch.no_grad():
        yield row("deblur with a Denoiser", cases, other=plain)


def peers(sets: Sets) -> Iterator[str]:
    """BM3D's family is told σ. For real noise it gets each image's best of three."""
    from bm3d import bm3d_rgb
    from bm4d import bm4d

    def beside(theirs: Iterable[np.ndarray], ours: Tensor, truth: Tensor) -> list[float]:
        best = max(float(psnr(torch.tensor(x).reshape(truth.shape), truth)) for x in theirs)
        return [best, float(psnr(ours, truth))]

    learned, scores = partial(torchtv.denoise, regularizer="learned"), []
    for y, x in sets.camera_pairs():
        sigma, picture = float((y - x).std()), y.movedim(0, 2).numpy()
        theirs = (np.moveaxis(bm3d_rgb(picture, k * sigma), 2, 0) for k in (2, 3, 4.5))
        scores.append(beside(theirs, learned(y), x))
    yield scored("cameras, with CBM3D in the place of TV", scores)
    pairs = [(noisy(x, 0.08), x) for x in (_stack(sets), _brain(sets))]
    scores = [beside([bm4d(y.numpy(), 0.08)], learned(y, ndim=3), x) for y, x in pairs]
    yield scored("volumes, with BM4D in the place of TV", scores)


def speed(sets: Sets) -> Iterator[str]:
    from bm3d import bm3d

    image = sets.read(sets.data / "set12" / "08.png")[0]
    kernel = torchtv.io.read_psf(sets.data / "kernels" / "levin1.npy")
    data, blurred = noisy(image, 0.1), noisy(Blur(kernel / kernel.sum(), "reflect")(image), 0.01)
    calls = {"bm3d": partial(bm3d, data.numpy(), 0.1)}
    for name, task in (
        ("denoise", partial(torchtv.denoise, data)),
        ("deblur", partial(torchtv.deblur, blurred, kernel)),
    ):
        calls |= {f"{name}, TV": task, f"{name}, learned": partial(task, regularizer="learned")}
    for name, seconds in race(calls, 2).items():
        yield f"| {name} | {seconds:.3f} s |"


_PARTS = (white_noise, real_noise, blurs, mosaics, gaps, jpeg, volumes, scans, simulated, networks)
PARTS = {part.__name__: part for part in (*_PARTS, peers, speed)}
