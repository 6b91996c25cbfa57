"""Simulated CT scans, whose sinograms come from closed forms or from a finer grid."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from torchtv.operators import Radon

_FINER = 3


def ellipses(rng: np.random.Generator, count: int) -> np.ndarray:
    """Rows of density, x, y, two half axes and tilt: a body of radius under 1, and its contents."""
    body = np.r_[1, rng.uniform(-0.1, 0.1, 2), rng.uniform(0.55, 0.85, 2), rng.uniform(0, 3)]
    places = body[1:3] + rng.uniform(-0.55, 0.55, (count, 2)) * body[3:5].min()
    axes = np.exp(rng.uniform(math.log(0.015), math.log(0.2), (count, 2)))
    densities = rng.uniform(-0.4, 0.9, count) * rng.uniform(0.2, 1)
    return np.vstack([body, np.c_[densities, places, axes, rng.uniform(0, 3, count)]])


def drawn(shapes: np.ndarray, side: int, radius: float) -> np.ndarray:
    """The mean density in each pixel, where a length of 1 is `radius` pixels."""
    fine = ((np.arange(_FINER * side) - _FINER // 2) / _FINER - side // 2) / radius
    image = np.zeros((len(fine), len(fine)), np.float32)
    for density, x, y, a, b, tilt in shapes:
        across, down, cos, sin = fine - x, fine[:, None] - y, math.cos(tilt), math.sin(tilt)
        inside = ((across * cos - down * sin) / a) ** 2 + ((across * sin + down * cos) / b) ** 2 < 1
        image += density * inside
    return image.reshape(side, _FINER, side, _FINER).mean((1, 3))


def integrals(
    shapes: np.ndarray, directions: np.ndarray, distances: np.ndarray, radius: float
) -> np.ndarray:
    """The closed form along each line x cos φ − y sin φ = s, in pixels."""
    total = np.zeros(np.broadcast_shapes(directions.shape, distances.shape))
    for density, x, y, a, b, tilt in shapes:
        width = (a * np.cos(directions - tilt)) ** 2 + (b * np.sin(directions - tilt)) ** 2
        off = distances / radius - x * np.cos(directions) + y * np.sin(directions)
        total += 2 * density * a * b * np.sqrt(np.maximum(width - off**2, 0)) / width
    return radius * total


@dataclass(frozen=True)
class Scan:
    sinogram: np.ndarray
    angles: np.ndarray
    center: float
    truth: np.ndarray


def scan(
    seed: int,
    side: int,
    views: int,
    degrees: float = 180,
    *,
    noise: float = 0.01,
    stripes: float = 0.0,
    width: float = 0.85,
    shift: float = 0.05,
    texture: float = 0.0,
) -> Scan:
    """A scan of random ellipses, `width` times as wide as the detector, with a rough `texture`.

    The noise and the stripes are shares of the sinogram's peak. One stripe in fifty is ten times
    as strong. The axis is up to `shift` of the detector from its middle.
    """
    rng = np.random.default_rng(seed)
    shapes, radius = ellipses(rng, int(rng.integers(6, 60))), width * side / 2
    angles = np.radians(np.arange(views) * degrees / views)
    center = side // 2 + shift * side * rng.uniform(-1, 1)
    places = np.arange(side)[:, None] + (np.arange(_FINER) - _FINER // 2) / _FINER - center
    clean = integrals(shapes, angles[:, None, None], places, radius).mean(2)
    truth = drawn(shapes, side, radius)
    if texture:
        margin = max(0, math.ceil(radius) - side // 2)
        whole = side + 2 * margin
        scales = (0.7, 1.5, 3, 6)
        rough = sum(s * ndimage.gaussian_filter(rng.normal(size=(whole,) * 2), s) for s in scales)
        rough = texture * rough / rough.std() * drawn(shapes[:1], whole, radius)
        clean += Radon(angles, rough.shape, side, center)(torch.tensor(rough)).numpy()
        truth = truth + rough[margin : margin + side, margin : margin + side]
    offsets = stripes * rng.normal(size=side) * np.where(rng.random(side) < 0.02, 10, 1)
    sinogram = clean + clean.max() * (offsets + noise * rng.normal(size=clean.shape))
    return Scan(sinogram.astype(np.float32), angles, center, truth.astype(np.float32))
