"""The densely sampled centre of k-space, from which the coil maps are found."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import abs2, probe
from torchtv.mri import coils
from torchtv.mri.kspace import centre_of
from torchtv.solvers.parts.linear_solve import conjugate_gradients

Box = tuple[slice, ...]

WIDTH = 24
_NOISE_KERNEL, _NOISE_COILS = {2: 6, 3: 3}, 8
_LEAST_SIDE, _LEAST_DENSITY = 6, 0.6
_HOLE_COST = 6  # a box is worth its samples, times this power of the share that was measured
_FILL_KERNEL, _FILL_STEPS = {2: 4, 3: 3}, 8
_FILL_FLOORS = np.logspace(-1, -5, 8).tolist()


class NoCalibrationRegion(ValueError):
    """The centre of k-space is too sparse."""


class Region(NamedTuple):
    """One scan's calibration region.

    Attributes:
        samples: Those of the virtual coils, over `peak`, with any holes filled.
        box, centre: Where they lie in k-space, and where its peak does.
        to_virtual, to_real: The matrix that whitens and compresses the coils, and the way back.
        sigma: The noise's level in the scan.
    """

    samples: Tensor
    to_virtual: Tensor
    to_real: Tensor
    peak: float
    box: Box
    centre: list[int]
    sigma: float


@torch.no_grad()
def calibration_region(scan: Tensor, ndim: int, noise: coils.Noise, most: int = WIDTH) -> Region:
    """For `(coils, [T,] *shape)`, with at most this noise. Frames are averaged."""
    frames = scan.reshape(len(scan), -1, *scan.shape[-ndim:])
    counts = (frames != 0).any(0).sum(0)
    scan = frames.sum(1) / counts.clamp_min(1)
    centre = centre_of(scan, ndim)
    box = _best_box(counts > 0, centre, most)
    real = scan[(slice(None), *box)].cpu()  # it is small, and not every device can invert a matrix
    counts = counts[box].cpu()
    peak = float(real.abs().max())

    def whitened(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        to_virtual, to_real = coils.virtual_coils(real / peak, covariance / peak**2)
        return _completed(coils.mixed(to_virtual, real / peak), counts > 0), to_virtual, to_real

    found = whitened(noise.covariance)
    bound = peak * _unexplained(found[0]) * math.sqrt(counts.max())
    if bound < noise.rim:
        found = whitened(noise.given(bound))
    samples, to_virtual, to_real = (part.to(scan.device) for part in found)
    return Region(samples, to_virtual, to_real, peak, box, centre, min(noise.sigma, bound))


def _unexplained(samples: Tensor) -> float:
    """A bound on the noise, from the calibration matrix's weakest singular values.

    Unlike the rim of k-space, these hold no signal, however fine the image's detail is.
    """
    kernel = [min(_NOISE_KERNEL[samples.ndim - 1], (side + 2) // 3) for side in samples.shape[1:]]

    def weakest(values: Tensor) -> Tensor:
        matrix = patches(values, kernel)
        gram = matrix @ matrix.mH if len(matrix) < matrix.shape[1] else matrix.mH @ matrix
        return torch.linalg.eigvalsh(gram)[len(gram) // 3].abs()

    strongest = samples[-_NOISE_COILS:].to(torch.complex128)
    return float((weakest(strongest) / weakest(probe(strongest))).sqrt())


def _best_box(sampled: Tensor, centre: Sequence[int], most: int) -> Box:
    """The best part around `centre` to calibrate on, at most `most` wide."""
    starts = [max(0, at - most) for at in centre]
    near = sampled[tuple(slice(start, start + 2 * most + 1) for start in starts)].numpy(force=True)
    boxes = _growing(near, [at - start for at, start in zip(centre, starts, strict=True)], most)
    box = max(boxes, key=lambda box: near[box].size * near[box].mean() ** _HOLE_COST)
    sides = zip(near[box].shape, sampled.shape, strict=True)
    if near[box].mean() < _LEAST_DENSITY or any(a < min(_LEAST_SIDE, b) for a, b in sides):
        raise NoCalibrationRegion(
            "kspace has no calibration region, from which to find the coil maps: its centre must "
            f"be sampled densely over at least {_LEAST_SIDE} lines, but its best part is "
            f"{' × '.join(map(str, near[box].shape))} and {near[box].mean():.0%} sampled. Give "
            "maps=, which `mri.espirit` finds from a separate calibration scan"
        )
    return tuple(slice(s.start + at, s.stop + at) for s, at in zip(box, starts, strict=True))


def _growing(sampled: np.ndarray, centre: Sequence[int], most: int) -> list[Box]:
    """The boxes that come of adding the fullest face, again and again."""
    boxes = [tuple(slice(at, at + 1) for at in centre)]
    while True:
        box, options = boxes[-1], []
        for axis, is_before in itertools.product(range(sampled.ndim), (True, False)):
            own = box[axis]
            at = own.start - 1 if is_before else own.stop
            if own.stop - own.start < most and 0 <= at < sampled.shape[axis]:
                face = sampled[(*box[:axis], slice(at, at + 1), *box[axis + 1 :])]
                # Nearness decides between faces that differ only by a few stray holes.
                merit = face.mean() - 2 * abs(at + 0.1 - centre[axis]) / most
                wider = slice(min(own.start, at), max(own.stop, at + 1))
                options.append((merit, (*box[:axis], wider, *box[axis + 1 :])))
        if not options:
            return boxes
        boxes.append(max(options, key=lambda option: option[0])[1])


def patches(region: Tensor, kernel: Sequence[int]) -> Tensor:
    """The calibration matrix: a row for each coil and tap, a column for each place of a kernel."""
    for axis, taps in enumerate(kernel, 1):
        region = region.unfold(axis, taps, 1)
    return region.flatten(1, len(kernel)).movedim(1, -1).flatten(0, -2)


def _completed(region: Tensor, known: Tensor) -> Tensor:
    """`(coils, *shape)` with its holes filled so that its calibration matrix has a low rank.

    This is reweighted least squares on the log determinant (Mohan and Fazel, 2012).
    """
    if known.all():
        return region
    kernel = [min(_FILL_KERNEL[known.ndim], (side + 1) // 2) for side in known.shape]
    indices = torch.arange(region.numel()).reshape(region.shape)
    places = patches(indices, kernel).flatten()
    identity = torch.eye(len(region) * math.prod(kernel))

    def pull(weights: Tensor, values: Tensor) -> Tensor:
        products = torch.view_as_real(weights @ patches(values.reshape(region.shape), kernel))
        total = products.new_zeros(region.numel(), 2).index_add(0, places, products.flatten(0, 1))
        return ~known * torch.view_as_complex(total).reshape(values.shape)

    for floor in _FILL_FLOORS:
        matrix = patches(region, kernel)
        gram = matrix @ matrix.mH
        weights = torch.linalg.inv(gram / abs2(gram).sum().sqrt() + floor * identity)
        target = -pull(weights, region)[None]
        region = (
            region + conjugate_gradients(partial(pull, weights), target, steps=_FILL_STEPS).x[0]
        )
    return region
