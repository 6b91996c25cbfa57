"""Random numbers and fields that the simulator's parts share."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, ndimage

Array = NDArray[np.float32]
Size = tuple[int, ...]


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def pick(rng: Generator, shares: Mapping[str, float]) -> str:
    odds = np.array(list(shares.values()), float)
    return list(shares)[rng.choice(len(odds), p=odds / odds.sum())]


def white(rng: Generator, shape: Sequence[int]) -> Array:
    return rng.standard_normal(shape, np.float32)


def softened(image: Array, widths: float | Sequence[float]) -> Array:
    """A Gaussian blur of the last two axes, or of as many as there are `widths`."""
    widths = [widths] * 2 if isinstance(widths, float | int) else list(widths)
    return ndimage.gaussian_filter(image, [0] * (image.ndim - len(widths)) + widths, truncate=3)


def field(rng: Generator, size: Size, width: float = 0.0, slope: float = 0.0) -> Array:
    """Unit Gaussian noise, blurred by `width` pixels, whose amplitude falls as frequency^-slope."""
    axes = [fft.fftfreq(n) for n in size[:-1]] + [fft.rfftfreq(size[-1])]
    squares = sum(f.astype("f4") ** 2 for f in np.meshgrid(*axes, indexing="ij", sparse=True))
    gain = np.exp(-2 * (np.pi * width) ** 2 * squares) * (squares + 1e-4) ** (-slope / 2)
    values = fft.irfftn(fft.rfftn(white(rng, size)) * gain, size)
    return (values - values.mean()) / (values.std() + 1e-12)


def shading(rng: Generator, size: Size) -> Array:
    """A slow change across the frame, from about -1 to 1, that is not periodic."""
    places = np.meshgrid(*(np.linspace(0, 1, n, dtype="f4") for n in size), indexing="ij")
    waves = (sum(rng.normal(0, 3) * p for p in places) + rng.uniform(0, 7) for _ in range(3))
    return sum(map(np.sin, waves)) / np.float32(2)


def unit_range(image: Array) -> Array:
    return (image - image.min()) / (np.ptp(image) + np.float32(1e-12))
