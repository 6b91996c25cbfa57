"""Blurs and other ways of measuring a scene, with the errors that their models have."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import camera
import numpy as np
import torch
from numpy.random import Generator
from scipy import fft, ndimage, signal
from scipy.spatial import KDTree
from torch import Tensor

from benchmarks import scans
from simulator.draws import Array, Size, log_uniform, pick, shading, softened, white
from torchtv import psf
from torchtv.models.starts import interpolate_mosaic
from torchtv.operators import Mosaic, Operator


@dataclass(frozen=True)
class Instrument:
    """`measure(scene)` is what `task(data, *arguments, **keywords)` undoes.

    Attributes:
        margins: How far the scene reaches past the frame on each side, along each axis.
        plain: The result that one gets from the data with no regulariser.
    """

    task: str
    measure: Callable[[Array], np.ndarray]
    arguments: tuple
    keywords: dict[str, object] = field(default_factory=dict)
    margins: Size = (0, 0)
    plain: Callable[[Tensor], Tensor] = torch.clone
    is_exact: bool = True
    is_complex: bool = False


def kernel(rng: Generator, ndim: int) -> np.ndarray:
    if ndim == 3:
        if rng.random() < 0.3:
            widths = log_uniform(rng, 0.8, 2.5) * np.array([rng.uniform(0.4, 1.5), 1, 1])
            return softened(np.pad(np.ones((1, 1, 1), "f4"), [(5, 5), (7, 7), (7, 7)]), widths)
        pixel = log_uniform(rng, 0.05, 0.15)
        spacing = (rng.uniform(0.15, 0.4), pixel, pixel)
        return psf.widefield((11, 19, 19), spacing, rng.uniform(0.9, 1.45), 0.5).numpy()
    kind = pick(rng, {"gaussian": 5, "disk": 4, "motion": 3, "shake": 5, "moffat": 1})
    if kind == "shake":
        with torch.random.fork_rng():
            torch.manual_seed(int(rng.integers(2**62)))
            return camera.shake(log_uniform(rng, 5, 22)).numpy()
    if kind == "motion":
        return psf.motion(log_uniform(rng, 4, 27), rng.uniform(0, 180)).numpy()
    if kind == "moffat":
        return psf.moffat(log_uniform(rng, 1.8, 5), rng.uniform(2.5, 4), 25).numpy()
    if kind == "disk":
        return psf.disk(log_uniform(rng, 1.3, 10)).numpy()
    return psf.gaussian(log_uniform(rng, 0.7, 3.2)).numpy()


def misjudged(rng: Generator, stated: np.ndarray) -> np.ndarray:
    """The true kernel, where the stated one is too wide or narrow, or has errors in its taps."""
    true = stated
    if rng.random() < 0.5:
        scale, centre = np.exp(rng.normal(0.1, 0.13)), np.array(stated.shape) // 2
        true = ndimage.affine_transform(true, scale * np.eye(true.ndim), centre * (1 - scale))
    if true is stated or rng.random() < 0.4:
        errors = softened(white(rng, true.shape), rng.uniform(0, 1.5))
        true = true * (1 + rng.uniform(0.05, 0.35) * errors / errors.std())
    return (true.clip(0) / true.clip(0).sum()).astype("f4")


def lens(rng: Generator, ndim: int = 2, *, periodic: bool = False) -> Instrument:
    stated, is_exact = kernel(rng, ndim), rng.random() < 0.5
    true = stated if is_exact else misjudged(rng, stated)
    elsewhere = stated if is_exact else misjudged(rng, stated)  # a real blur varies over the frame
    margins = tuple(n // 2 for n in true.shape)

    def measure(scene: Array) -> np.ndarray:
        if periodic:
            scene = np.pad(scene, [(0, 0), *zip(margins, margins, strict=True)], "wrap")
        blurred = signal.fftconvolve(scene, true[None], "valid", range(1, ndim + 1))
        if is_exact or rng.random() < 0.6:
            return blurred
        other = signal.fftconvolve(scene, elsewhere[None], "valid", range(1, ndim + 1))
        return blurred + (other - blurred) * (1 + shading(rng, blurred.shape[1:])) / 2

    keywords = {"ndim": ndim} | ({"boundary": "periodic"} if periodic else {})
    outside = (0,) * ndim if periodic else margins
    return Instrument("deblur", measure, (stated,), keywords, outside, is_exact=is_exact)


def coarse_sensor(rng: Generator) -> Instrument:
    """Pixels twice as wide, behind a lens."""
    width = rng.uniform(0.7, 1.4)

    def measure(scene: Array) -> np.ndarray:
        between = ndimage.fourier_shift(fft.fft2(softened(scene, width)), (0, -0.5, -0.5))
        return fft.ifft2(between).real[:, 8:-8:2, 8:-8:2]

    def plain(data: Tensor) -> Tensor:
        return torch.nn.functional.interpolate(data, scale_factor=2, mode="bicubic")

    return Instrument("zoom", measure, (2,), {"psf": psf.gaussian(width)}, (8, 8), plain)


def survey(rng: Generator, size: Size) -> Instrument:
    """Samples at scattered places."""
    count = round(log_uniform(rng, 0.3, 1.5) * math.prod(size))
    places = rng.uniform(0, np.subtract(size, 1), (count, 2)).astype("f4")

    def measure(scene: Array) -> np.ndarray:
        return np.stack([ndimage.map_coordinates(own, places.T, mode="reflect") for own in scene])

    def plain(data: Tensor) -> Tensor:
        return data[..., KDTree(places).query(np.moveaxis(np.indices(size), 0, -1))[1]]

    return Instrument("resample", measure, (torch.from_numpy(places), size), plain=plain)


def colour_sensor() -> Instrument:
    sensor = Mosaic("RGGB")
    return Instrument(
        "demosaic", _applying(sensor), ("RGGB",), plain=lambda y: interpolate_mosaic(y, sensor)
    )


def scanner(rng: Generator, kind: str, side: int) -> Instrument:
    """Projections over a few views, or undersampled k-space from a few coils."""
    if kind == "projections":
        views = round(log_uniform(rng, 0.2, 1.2) * side)
        operator = scans.radon(side, views)
    else:
        coils, acceleration = int(rng.choice([1, 2, 4])), int(rng.integers(2, 6))
        operator = scans.cartesian(side, coils, acceleration, random=rng.random() < 0.6)

    def plain(data: Tensor) -> Tensor:
        return scans.cg_sense(data, operator, 5)

    is_complex = kind != "projections"
    return Instrument(
        "restore", _applying(operator), (operator,), plain=plain, is_complex=is_complex
    )


def _applying(operator: Operator) -> Callable[[Array], np.ndarray]:
    return lambda scene: operator(torch.from_numpy(scene)[None])[0].numpy()
