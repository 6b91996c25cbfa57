"""What sensors, and the files that they write, do to a scene."""

import io

import camera
import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from simulator import natural
from simulator.draws import Array, log_uniform, shading, softened, white

KINDS = {"white": 24, "faint": 12, "none": 4, "photon": 17, "correlated": 10, "coarse": 6}
KINDS |= {"varying": 7, "speckle": 4, "banding": 3, "defects": 4, "jpeg": 4, "camera": 9}
"""Each kind's share. The last two are for images of one or three channels."""


def noisy(
    rng: Generator, kind: str, clean: Array, most: float = 0.35, *, clips: bool = True
) -> tuple[Array, Array]:
    """The scene with noise of this kind, and the scene as that instrument would show it without.

    `most` is the greatest deviation. Some results are clipped or quantised too.
    """
    if kind == "camera":
        return _photographed(rng, clean)
    sigma = log_uniform(rng, most / 35, most)
    if kind == "faint":
        sigma = log_uniform(rng, most / 170, most / 25)
    if kind in ("none", "jpeg"):
        sigma = 0.0 if kind == "none" else sigma / 2
    if kind == "photon":
        image = _photons(rng, clean, sigma * rng.choice([1, 1, 1, 1, 1, 10 if clips else 5]))
    elif kind == "speckle":
        image = _speckled(rng, clean)
    else:
        image = clean + np.float32(sigma) * _additive(rng, kind, clean)
    if kind == "jpeg":
        return compressed(rng, image, int(rng.integers(60, 97))), clean.clip(0, 1)
    if rng.random() < 0.12 and clips and sigma < 0.1 and kind != "speckle":
        low, high = np.quantile(clean, [rng.uniform(0, 0.2), rng.uniform(0.8, 1)])
        if high - low > 6 * sigma:
            image, clean = image.clip(low, high), clean.clip(low, high)
    if rng.random() < 0.3:
        step = 1 / 255 if rng.random() < 0.6 else max(sigma, 1e-3) * rng.uniform(0.5, 2.5)
        image = np.round(image / step) * step
    return image.astype("f4"), clean


def _additive(rng: Generator, kind: str, clean: Array) -> Array:
    """Noise of about unit variance."""
    shape, size = clean.shape, clean.shape[1:]
    noise = white(rng, shape)
    if kind == "white" and rng.random() < 0.12:
        noise = rng.laplace(0, 0.7, shape) if rng.random() < 0.6 else rng.uniform(-1.7, 1.7, shape)
    if kind == "correlated" or (kind in ("varying", "jpeg") and rng.random() < 0.3):
        noise = _correlated(rng, noise)
    if kind == "coarse":  # blotches, as a fixed pattern or resampling leaves, under fine noise
        blotches = softened(white(rng, shape), log_uniform(rng, 0.8, 2.2))
        noise = blotches / blotches.std() + log_uniform(rng, 0.15, 1.5) * noise
        noise *= (_brightness(clean) + rng.uniform(0.1, 2)) ** rng.choice([0, 0.5]) / 1.5
    if kind == "varying":
        change = shading(rng, size)
        if rng.random() < 0.35:  # a margin or a mosaic's seam
            change = np.where(change > rng.uniform(-0.3, 0.6), -rng.uniform(1, 6), 0)
        noise *= np.exp(rng.uniform(0.4, 1.1) * change)
    if kind == "banding":
        lines = white(rng, (*shape[:-1], 1) if rng.random() < 0.5 else (*shape[:-2], 1, shape[-1]))
        noise += log_uniform(rng, 0.1, 0.8) * lines
    if kind == "defects":
        struck = rng.random(shape) < log_uniform(rng, 3e-4, 0.04)
        signs = np.where(rng.random(shape) < rng.choice([0, 0.5, 1]), -1, 1)
        noise += struck * signs * log_uniform(rng, 3, 15) * (1 + rng.exponential(0.5, shape))
    if len(clean) > 1 and rng.random() < 0.25:
        noise *= np.exp(rng.normal(0, 0.25, (len(clean), *[1] * len(size))))
    if len(clean) > 1 and kind != "white" and rng.random() < 0.25:  # shared by the channels
        noise = noise[:1] + rng.uniform(0, 1) * noise
    return noise.astype("f4")


def _correlated(rng: Generator, noise: Array) -> Array:
    kind, ndim = rng.integers(4), noise.ndim - 1
    if kind == 0:  # along the lines of a scan
        noise = ndimage.gaussian_filter1d(noise, rng.uniform(0.4, 1.3), -int(rng.integers(1, 3)))
    elif kind == 1:  # enlarged by interpolation
        size, factor = noise.shape[-2:], rng.choice([2, rng.uniform(1.2, 2.6)])
        small = torch.from_numpy(noise).reshape(1, -1, *size).float()
        mode = rng.choice(["bilinear", "bicubic"])
        small = small[..., : round(size[0] / factor), : round(size[1] / factor)]
        noise = torch.nn.functional.interpolate(small, size, mode=mode).reshape(noise.shape).numpy()
    else:
        noise = softened(noise, [rng.uniform(0.35, 1.1)] * int(rng.integers(2, ndim + 1)))
    return noise / noise.std() + rng.choice([0, rng.uniform(0, 0.7)]) * white(rng, noise.shape)


def _brightness(clean: Array) -> Array:
    light = clean.clip(0)
    return light / (np.minimum(light, 3 * np.quantile(light[..., ::3], 0.9)).mean() + 1e-6)


def _photons(rng: Generator, clean: Array, sigma: float) -> Array:
    """Counts, often with a multiplier's excess noise, a detector's lag and read noise."""
    light = clean.clip(0)
    gain = sigma**2 / (np.minimum(light, 1).mean() + 1e-3)
    counts = rng.poisson(light / gain).astype("f4")
    if rng.random() < 0.35:
        shape = rng.uniform(1, 6)
        counts = rng.gamma(shape * counts + 1e-9, 1 / shape).astype("f4")
    noise = gain * counts - light
    if rng.random() < 0.4:
        widths = rng.uniform(0.3, 0.75) * np.array([rng.choice([0, 1]), 1])
        noise = softened(noise, rng.permutation(widths).tolist())
    read = rng.choice([0, log_uniform(rng, 0.05, 1)]) * min(sigma, 0.3)
    return clean + noise + read * white(rng, clean.shape)


def _speckled(rng: Generator, clean: Array) -> Array:
    """The intensity or the amplitude of a few looks, as radar and ultrasound give."""
    looks, width = int(rng.choice([1, 1, 2, 4, 8])), rng.choice([0, rng.uniform(0.4, 1.2)])
    waves = softened(white(rng, (2 * looks, *clean.shape)), float(width))
    speckle = np.square(waves).mean(0) ** rng.choice([0.5, 1])
    return clean * speckle / speckle.mean()


def _photographed(rng: Generator, clean: Array) -> tuple[Array, Array]:
    scene = torch.from_numpy(clean).clamp(0, 1).expand(3, -1, -1)
    with torch.random.fork_rng():
        torch.manual_seed(int(rng.integers(2**62)))
        scene = camera.polished(scene) if rng.random() < 0.65 else scene
        photons = log_uniform(rng, 150, 8000)
        pair = camera.photograph(scene, photons, reduces_noise=rng.random() < 0.6)
    image, truth = (x.numpy() for x in pair)
    if rng.random() < 0.5:  # its noise reduction spares the coarsest noise, most of all in colour
        blotches = softened(white(rng, image.shape), log_uniform(rng, 1.2, 5))
        blotches -= rng.uniform(0, 0.8) * blotches.mean(0)
        level = np.sqrt(softened(np.square(image - truth).mean(0), 5.0))
        image = image + rng.uniform(0.2, 0.9) * level * blotches / blotches.std()
        image = compressed(rng, image, int(rng.integers(90, 100)))
    image, truth = (x if len(clean) == 3 else x.mean(0, keepdims=True) for x in (image, truth))
    return image, truth


def compressed(rng: Generator, image: Array, quality: int) -> Array:
    """An image of one or three channels, as it comes back from a JPEG file."""
    levels, file = np.round(255 * image.clip(0, 1)).astype("u1"), io.BytesIO()
    picture = Image.fromarray(np.moveaxis(levels, 0, 2) if len(image) == 3 else levels[0])
    picture.save(file, "JPEG", quality=quality, subsampling=int(rng.integers(3)))
    return np.moveaxis(np.atleast_3d(np.asarray(Image.open(file), "f4")), 2, 0) / 255


def missing(rng: Generator, size: tuple[int, ...]) -> np.ndarray:
    """True at samples that were lost: scattered ones, holes, or all around a body."""
    kind = rng.integers(3)
    if kind == 0:
        return rng.random(size) < log_uniform(rng, 0.02, 0.6)
    return ~natural.body(rng, size) if kind == 1 else shading(rng, size) > rng.uniform(0.3, 0.8)
