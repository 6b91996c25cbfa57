"""Grey photographs whose blur is not told: by day, of pages, at night, and some that are sharp."""

from collections.abc import Mapping
from dataclasses import dataclass

import camera
import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage, signal

from simulator import drawn, natural
from simulator.draws import Array, Size, field, log_uniform, pick, shading, softened, white
from simulator.noises import compressed
from simulator.scenes import Scenes
from torchtv import psf

SCENES = {"photograph": 52, "page": 18, "night": 12, "texture": 6, "wall": 7}
SCENES |= {"cloth": 4, "object": 4, "line art": 2, "screen": 3}
BLURS = {"none": 20, "shake": 38, "motion": 16, "disk": 16, "gaussian": 12, "mixed": 5}
"""Each kind's share. A mixed blur is one thing in a part of the frame, and another in the rest."""

_RIM, _LEAST_SHARPNESS = 20, 0.65


@dataclass(frozen=True)
class Shot:
    """An `(H, W)` photograph, the same with no blur or noise, and the psf in its middle."""

    photo: Array
    sharp: Array
    kernel: Array
    scene: str
    blur: str


def shot(
    rng: Generator,
    source: Scenes,
    side: int,
    scenes: Mapping[str, float] = SCENES,
    blurs: Mapping[str, float] = BLURS,
) -> Shot:
    scene, blur, size = pick(rng, scenes), pick(rng, blurs), (side + 2 * _RIM,) * 2
    longest = min(35, side / 6)
    # A lens blurs light, and the file holds a power of it. Some files are linear.
    gamma = rng.uniform(1.6, 2.2) if scene == "night" or rng.random() < 0.35 else 1.0
    light = _scene(rng, source, scene, size).clip(0, 1) ** gamma
    light = softened(light, rng.uniform(0.4, 0.8)) if rng.random() < 0.2 else light  # a soft lens
    light = light + _lamps(rng, size) if scene == "night" else light
    kernel = _kernel(rng, blur, longest)
    blurred = signal.fftconvolve(light, kernel, "same")
    if blur == "mixed":
        other = _kernel(rng, pick(rng, {"none": 1, "motion": 1, "disk": 1}), longest)
        across = shading(rng, size)
        share = (0.5 + 8 * (across - np.median(across))).clip(0, 1)
        blurred += share * (signal.fftconvolve(light, other, "same") - blurred)
    elif blur != "none" and rng.random() < 0.5:  # the camera rolls, or the subject leans away
        other = signal.fftconvolve(light, _warped(rng, kernel), "same")
        blurred += shading(rng, size).clip(-1, 1) * (other - blurred)
    blurred, sharp = (x[_RIM:-_RIM, _RIM:-_RIM].clip(0) ** (1 / gamma) for x in (blurred, light))
    return Shot(_recorded(rng, blurred), sharp.clip(0, 1).astype("f4"), kernel, scene, blur)


def _scene(rng: Generator, source: Scenes, kind: str, size: Size) -> Array:
    if kind == "page":
        zoom, turn = log_uniform(rng, 1, 2.6), rng.normal(0, 0.08)
        matrix = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]) / zoom
        offset = (np.eye(2) - matrix) @ size / 2
        ink = 1 - ndimage.affine_transform(drawn.page(rng, size), matrix, offset, order=1, cval=1)
        ink = softened(ink * (shading(rng, size) > rng.uniform(-2, 0)), rng.uniform(0.3, 0.8))
        ink = 1 - ink if rng.random() < 0.15 else ink  # a sign
        lit = rng.uniform(0.55, 0.9) * np.exp(rng.uniform(0, 0.12) * shading(rng, size))
        return lit * (1 - rng.uniform(0.55, 0.95) * ink)
    if kind == "wall":
        return _wall(rng, size)
    if kind in ("texture", "line art", "screen"):
        return source.draw(rng, kind, size)[0]
    image = _sharp_photograph(rng, source, size)
    if kind == "cloth":  # its stripes put peaks in the spectrum, which a free kernel can mimic
        for _ in range(rng.integers(1, 4)):
            places = np.tensordot(rng.normal(0, 1, 2), np.indices(size), 1)
            stripes = np.sin(places + rng.uniform(0, 8) * field(rng, size, 25))
            image = image + rng.uniform(0.05, 0.2) * stripes * (field(rng, size, 20) > 0.4)
    if kind == "object":
        wall = rng.uniform(0.2, 0.8) + 0.03 * shading(rng, size)
        radius = np.hypot(*(np.indices(size) - size[0] * rng.uniform(0.4, 0.6, (2, 1, 1))))
        return wall + (size[0] * rng.uniform(0.12, 0.3) - radius).clip(0, 1) * (image - wall)
    return image * rng.uniform(0.25, 0.8) if kind == "night" else image


def _sharp_photograph(rng: Generator, source: Scenes, size: Size) -> Array:
    """Some of the source's are enlarged or out of focus, and would teach that a blur is none."""
    while True:
        image = source.draw(rng, "photograph", size)[0]
        if np.diff(image, 2).std() >= _LEAST_SHARPNESS * np.diff(image).std():
            return image


def _wall(rng: Generator, size: Size) -> Array:
    """Bricks, tiles or boards. Their parallel edges put dips in the spectrum, as a blur does."""
    y, x = np.indices(size) + rng.uniform(0, 0.7) * field(rng, size, 3)
    turn = rng.choice([0, np.pi / 2, rng.uniform(0, np.pi)]) + rng.normal(0, 0.03)
    y, x = (np.cos(turn + t) * y + np.sin(turn + t) * x for t in (0, np.pi / 2))
    y = y * (1 + rng.normal(0, 0.15) * x / size[1])
    height, joint = log_uniform(rng, 5, 45), rng.uniform(0.08, 0.3)
    length = height * rng.choice([1, 2.5, 4, 50])
    x = x + rng.choice([0, 0.5]) * length * np.floor(y / height)
    inside = np.minimum(
        *(n / 2 - np.abs(along % n - n / 2) for along, n in ((y, height), (x, length)))
    )
    tones = rng.normal(0, rng.uniform(0, 0.08), (16, 16))
    bricks = tones[(y // height).astype(int) % 16, (x // length).astype(int) % 16]
    face = (inside - joint * height / 2 + 0.5).clip(0, 1)
    step = rng.choice([-1, 1]) * rng.uniform(0.15, 0.4)
    grain = log_uniform(rng, 0.005, 0.05) * field(rng, size, 0.5, rng.uniform(0.3, 1.2))
    return softened(0.5 + face * (bricks + step) - step / 2 + grain, rng.uniform(0.3, 0.9))


def _lamps(rng: Generator, size: Size) -> Array:
    """Points and patches of light, many times brighter than white."""
    small = natural.points(rng, size, log_uniform(rng, 3e-5, 6e-4), 1.2).clip(0, 30)
    large = field(rng, size, log_uniform(rng, 2, 10)) > rng.uniform(1.8, 4)
    points = softened(small, rng.uniform(0.5, 1.2)) * log_uniform(rng, 5, 60)
    return points + softened(large.astype("f4"), 0.6) * log_uniform(rng, 1, 6)


def _kernel(rng: Generator, kind: str, longest: float) -> Array:
    if kind == "none":
        return np.ones((1, 1), "f4")
    if kind == "disk":
        disk = psf.disk(rng.uniform(1.8, longest / 3.5)).numpy()
        if rng.random() < 0.3:  # a real lens makes its rim brighter or darker, and softer
            radius = np.hypot(*(2 * np.indices(disk.shape) / (len(disk) - 1) - 1))
            disk = disk * np.exp(rng.normal(0, 0.5) * radius**2)
            return _warped(rng, softened(np.pad(disk, 1), rng.uniform(0.3, 0.8)))
        return disk
    if kind == "gaussian":
        return psf.gaussian(rng.uniform(1.2, 3.2)).numpy()
    if kind != "shake":
        return psf.motion(rng.uniform(5, longest), rng.uniform(0, 180)).numpy()
    if rng.random() < 0.4:
        return _jolt(rng, rng.uniform(5, 0.85 * longest))
    with torch.random.fork_rng():
        torch.manual_seed(int(rng.integers(2**62)))
        return camera.shake(rng.uniform(5, 0.85 * longest)).numpy()


def _jolt(rng: Generator, extent: float) -> Array:
    """A path with corners and pauses, drawn by a lens that may be very sharp or soft."""
    corners = rng.normal(size=(2, rng.integers(2, 9))).cumsum(1)
    times = np.sort(np.r_[0, rng.random(corners.shape[1] - 2), 1])
    path = np.stack([np.interp(np.linspace(-0.04, 1, 300), times, own) for own in corners])
    path = ndimage.gaussian_filter1d(path, log_uniform(rng, 1, 30), mode="nearest")
    path = (path - path.mean(1, keepdims=True)) * extent / np.ptp(path, axis=1).max()
    width = 0.33 * 4.5 ** rng.random() ** 2
    reach = np.ceil(np.abs(path).max() + 2 * width)
    rows, columns = np.exp(
        -(((np.arange(-reach, reach + 1)[:, None] - path[:, None]) / width) ** 2) / 2
    )
    return (rows @ columns.T / (rows @ columns.T).sum()).astype("f4")


def _warped(rng: Generator, kernel: Array) -> Array:
    kernel, matrix = np.pad(kernel, 2), np.eye(2) + rng.normal(0, 0.035, (2, 2))
    offset = (np.eye(2) - matrix) @ np.floor_divide(kernel.shape, 2)
    kernel = ndimage.affine_transform(kernel, matrix, offset).clip(0)
    return (kernel / kernel.sum()).astype("f4")


def _recorded(rng: Generator, image: Array) -> Array:
    """With noise that may grow with the light and be smoothed, in 8 bits, and often as JPEG."""
    noise = softened(white(rng, image.shape), rng.choice([0, rng.uniform(0.4, 0.9)]))
    if rng.random() < 0.4:  # a camera's own denoising leaves coarse blotches
        noise = noise / noise.std() + rng.uniform(0.3, 1) * field(
            rng, image.shape, rng.uniform(1, 2)
        )
    level = log_uniform(rng, 0.0015, 0.015) * (0.5 + image.clip(0, 1)) ** rng.uniform(-0.5, 0.7)
    image = (image + level * noise / noise.std()).clip(0, 1)
    if rng.random() < 0.55:
        return compressed(rng, image[None], int(rng.integers(75, 98)))[0]
    return (np.round(255 * image) / 255).astype("f4")
