"""Scenes of the laboratory and the sky, as images or volumes. Each is `size`, from about 0 to 1."""

import math

import numpy as np
from numpy.random import Generator
from scipy import ndimage, special

from simulator.draws import Array, Size, field, log_uniform, shading, softened, unit_range


def points(rng: Generator, size: Size, density: float, tail: float) -> Array:
    """Scattered impulses whose fluxes follow a power law from 1 up."""
    image = np.zeros(size, "f4")
    count = 1 + rng.poisson(density * image.size)
    image.flat[rng.integers(image.size, size=count)] = (1 + rng.pareto(tail, count)).clip(0, 2e3)
    return image


def texture(rng: Generator, size: Size) -> Array:
    """Gravel, bark or cloth: structure down to the pixel, which noise does not have."""
    kind = rng.integers(3)
    if kind == 0:
        seeds = points(rng, size, log_uniform(rng, 0.004, 0.06), 1) > 0
        distance, nearest = ndimage.distance_transform_edt(~seeds, return_indices=True)
        stones = rng.random(size)[tuple(nearest)] * np.exp(-rng.uniform(0, 0.3) * distance)
        image = softened(stones.astype("f4"), rng.uniform(0.2, 0.7))
    elif kind == 1:
        image = np.abs(field(rng, size, rng.uniform(0.5, 1.5), rng.uniform(0.5, 1.2)))
        image = np.tanh(image * np.float32(rng.uniform(0.3, 2)))
    else:
        places, warp = np.indices(size, "f4"), rng.uniform(0, 1.5) * field(rng, size, 8)
        waves = [np.tensordot(rng.uniform(-1.8, 1.8, len(size)), places, 1) for _ in range(2)]
        first, second = (np.sin(wave + warp) for wave in waves)
        image = rng.choice([0, 1]) * first * second + rng.uniform(0.2, 1) * first
    return unit_range(unit_range(image) + rng.uniform(0, 0.4) * shading(rng, size))


def cells(rng: Generator, size: Size) -> Array:
    """Nuclei, filaments and vesicles on a dark ground, with haze, through a lens."""
    scale, light = log_uniform(rng, 2.5, 14), np.zeros(size, "f4")
    bodies = special.expit(
        log_uniform(rng, 3, 30) * (field(rng, size, scale) - rng.uniform(-0.3, 1.3))
    )
    parts = rng.permutation(3)[: rng.integers(1, 4)]
    if 0 in parts:
        grain = rng.uniform(0, 0.5) * field(rng, size, rng.uniform(0.7, 3), rng.uniform(0, 1))
        light += bodies * np.exp(grain + 0.4 * shading(rng, size))
    if 1 in parts:
        ridges = np.exp(-((field(rng, size, scale) * scale / rng.uniform(0.4, 2)) ** 2))
        light += ridges * np.exp(rng.uniform(0.3, 1) * field(rng, size, scale)) * rng.random()
    if 2 in parts:
        spots = points(rng, size, log_uniform(rng, 3e-4, 1e-2), 3) * (bodies + rng.random() ** 3)
        light += unit_range(softened(spots, [rng.uniform(0.4, 2)] * len(size))) * rng.uniform(1, 3)
    width = log_uniform(rng, 0.5, 3)
    light = softened(light, [width * rng.uniform(0.2, 2), width, width][-len(size) :])
    light += rng.choice([0, rng.uniform(0, 2)]) * softened(light, rng.uniform(4, 9))
    return unit_range(light) + np.float32(log_uniform(rng, 0.005, 0.3))


def stars(rng: Generator, size: Size) -> Array:
    """A sparse or a crowded field. The faintest stars peak at about 0.1."""
    width = log_uniform(rng, 0.65, 2.5)
    sky = points(rng, size, log_uniform(rng, 3e-4, 0.06) / max(width, 1), rng.uniform(0.7, 1.6))
    core = softened(sky, [width] * len(size))
    light = (core + rng.uniform(0, 0.4) * softened(core, 2 * width)) * (2.5 * width) ** len(size)
    glow = rng.choice([0, rng.random()]) * nebula(rng, size)
    return 0.1 * light + glow + np.float32(log_uniform(rng, 0.05, 3))


def nebula(rng: Generator, size: Size) -> Array:
    cloud = field(rng, size, log_uniform(rng, 0.7, 6), rng.uniform(1.2, 2.2))
    dust = special.expit(log_uniform(rng, 1, 12) * (field(rng, size, 2, 2) + 1))
    return unit_range(np.exp(rng.uniform(0.2, 1) * cloud) * dust + 0.5 * shading(rng, size))


def terrain(rng: Generator, size: Size) -> Array:
    """Hills or ridges, as heights or in relief."""
    heights = field(rng, size, log_uniform(rng, 0.3, 5), rng.uniform(1.5, 2.4))
    heights = (np.abs(heights) if rng.random() < 0.5 else heights) + shading(rng, size)
    return unit_range(np.gradient(heights, axis=-1) if rng.random() < 0.2 else heights)


def organs(rng: Generator, size: Size) -> Array:
    """Tissues of a few levels inside a body, as a scanner or a land survey shows them."""
    scale, levels = log_uniform(rng, 2, 12), rng.uniform(0.1, 1, rng.integers(2, 7))
    labels = np.digitize(field(rng, size, scale, 1), np.sort(rng.normal(size=len(levels) - 1)))
    image = levels[labels] * np.exp(rng.uniform(0, 0.3) * shading(rng, size))
    image += rng.choice([0, 0.06 * rng.random()]) * field(rng, size, 0.8, 1)
    if rng.random() < 0.6:
        image *= body(rng, size)
    return softened(image.astype("f4"), [rng.uniform(0, 1.0)] * len(size))


def body(rng: Generator, size: Size) -> np.ndarray:
    """True inside an ellipsoid that fills much of the frame."""
    axes = [np.linspace(-1, 1, n) * rng.uniform(0.7, 1.5) + rng.normal(0, 0.15) for n in size]
    squares = sum(a**2 for a in np.meshgrid(*axes, indexing="ij", sparse=True))
    return squares < math.sqrt(len(size) / 2)
