"""The model for samples at arbitrary positions."""

import math
from collections.abc import Sequence
from typing import Unpack, get_args

import torch
from torch import Tensor

from torchtv._base.tensors import one_of, readable, real_dtype, take
from torchtv.models.assemble import ModelKeywords, assemble
from torchtv.models.fidelity import checked_confidence
from torchtv.models.regularizers import with_bending
from torchtv.models.scene import Scene, checked_zoom
from torchtv.models.starts import fill_holes
from torchtv.operators import Blur, FourierSampling, Operator, SplineSampling
from torchtv.operators.filters.decimation import WINDOWS, SpectralWindow
from torchtv.operators.filters.transfer import spline_projection
from torchtv.operators.samplers.either import Either
from torchtv.operators.samplers.sampling import as_positions, as_shape
from torchtv.problem import Problem
from torchtv.typing import ArrayLike, Basis, Psf

BASES = get_args(Basis)
REACH = 3
"""Samples count up to this many unzoomed pixels outside an image whose boundary is unknown."""

_MARGINS = {"spline": REACH + 1, "fourier": REACH + 5}  # room for the basis beyond the last sample
_ALIASED_DENSITY = 1.5  # samples an unzoomed pixel from which they tell of finer detail
_LEAST_MASS = 0.05


def resampling(
    values: Tensor,
    positions: ArrayLike,
    shape: Sequence[int],
    weight: ArrayLike,
    *,
    psf: Psf | None = None,
    basis: str | Sequence[str] = "spline",
    boundary: str = "unknown",
    zoom: float = 1,
    window: str | None = "auto",
    per_image: bool = False,
    voronoi: bool = False,
    bending: ArrayLike | None = None,
    **keywords: Unpack[ModelKeywords],
) -> Problem:
    """D(S (window ∗ psf ∗ u), values) + weight · R(u), where S interpolates at `positions`.

    `values` is `(B, C, *positions.shape[:-1])`. The keywords are those of `torchtv.resample`.
    """
    positions = as_positions(positions, per_image).to(values.device, real_dtype(values))
    _check_counts(values, positions, per_image)
    zoom, bases = checked_zoom(zoom, "zoom"), _checked_bases(basis, len(values), psf)
    basis = "fourier" if "fourier" in bases else "spline"
    if window == "auto":
        sparse = values.shape[2:].numel() < _ALIASED_DENSITY * math.prod(as_shape(shape))
        window = "ideal" if zoom > 1 and psf is None and sparse else None
    scene = Scene.around(shape, zoom, boundary, _MARGINS["fourier" if window else basis], psf)
    known = None if scene.periodic else _near(positions, shape, per_image)
    confidence = checked_confidence(keywords.get("confidence"), values, known)
    points = scene.locate(positions)
    if known is not None:
        points = torch.where(known[:, 0, ..., None], points, _scattered_evenly(points, scene))
        points = points.reshape(positions.shape)
    if voronoi:
        areas = _areas(positions, shape, scene.periodic, per_image, known)
        confidence = areas.sqrt() * (1 if confidence is None else confidence)

    edges = "periodic" if scene.periodic else "reflect"
    splines = SplineSampling(points, scene.grid, edges, per_image=per_image)
    start = _local_means(values, splines, confidence)
    operator: Operator = splines
    if basis == "fourier":
        operator = FourierSampling(points, scene.grid, per_image=per_image)
    if len(set(bases)) > 1:
        is_fourier = torch.tensor([name == "fourier" for name in bases], device=values.device)
        operator = Either(is_fourier, operator, splines)
    if window is not None:
        operator @= SpectralWindow(scene.grid, zoom, one_of(window, WINDOWS, "window"))
    if psf is not None:
        psf = spline_projection(psf) if callable(psf) and basis == "spline" else psf
        operator @= scene.blur(psf, start)
    keywords["confidence"] = confidence
    problem = assemble(values, operator, start, weight, scene.output, **keywords)
    return with_bending(problem, bending, scene.curvature(keywords.get("spacing")))


def _checked_bases(basis: str | Sequence[str], images: int, psf: Psf | None) -> list[str]:
    if not isinstance(basis, list | tuple):
        return [one_of(str(basis), BASES, "basis")]
    if len(basis) != images or psf is not None:
        raise ValueError(f"a list as basis needs one name for each of {images} images, and no psf")
    return [one_of(name, BASES, "basis") for name in basis]


def _check_counts(values: Tensor, positions: Tensor, per_image: bool) -> None:
    layout = positions.shape[per_image:-1]
    if (
        values.ndim < 3
        or values.shape[2:] != layout
        or (per_image and len(positions) != len(values))
    ):
        raise ValueError(
            f"values {tuple(values.shape)} and positions {tuple(positions.shape)} must count the "
            "same samples: values is (B, C, ...) and positions (..., 2), or (B, ..., 2) per image"
        )
    if layout.numel() == 0:
        raise ValueError("positions holds no sample")


def _near(positions: Tensor, shape: Sequence[int], per_image: bool) -> Tensor | None:
    """Which samples are within reach of the image, `(B or 1, 1, ...)`; None if all are."""
    positions = positions.detach() if per_image else positions.detach()[None]
    sides = positions.new_tensor(as_shape(shape))
    outside = ((positions - (sides - 1) / 2).abs() - (sides - 1) / 2).unbind(-1)
    distance = torch.maximum(*outside)[:, None]
    if not readable(distance):
        return distance <= REACH
    if (distance.flatten(1).amin(1) > 0.5).any():
        low, high = (corner.tolist() for corner in positions.reshape(-1, 2).aminmax(dim=0))
        raise ValueError(
            f"no sample lies inside the image of shape {tuple(shape)}: positions run from {low} to "
            f"{high}. They are (row, column) in pixels, so shift or scale them"
        )
    return distance <= REACH if distance.amax() > REACH else None


def _scattered_evenly(points: Tensor, scene: Scene) -> Tensor:
    """Places all over the grid, where ignored samples add least to the operator's norm."""
    count = torch.arange(points.numel() // 2, device=points.device)
    # The R2 low-discrepancy sequence, in 24-bit integers.
    shares = torch.stack([count * step % 2**24 for step in (12_664_745, 9_560_333)], -1) / 2**24
    return (shares.to(points) * points.new_tensor(scene.grid)).reshape(points.shape)


def _areas(
    positions: Tensor, shape: Sequence[int], periodic: bool, per_image: bool, known: Tensor | None
) -> Tensor:
    from torchtv.models.voronoi import voronoi_areas

    groups = positions if per_image else positions[None]
    areas = torch.ones_like(groups[:, None, ..., 0])
    counted = areas.bool() if known is None else known
    for points, own, kept in zip(groups, areas[:, 0], counted[:, 0], strict=True):
        own[kept] = voronoi_areas(points[kept], shape, periodic)
    return areas


def _local_means(values: Tensor, splines: SplineSampling, confidence: Tensor | None) -> Tensor:
    """The mean of the samples under each pixel's B-spline, with the gaps filled."""
    taps = values.real.new_tensor([1, 4, 1]) / 6
    unfilter = Blur(taps[:, None] * taps, splines.boundary)  # undoes the adjoint's prefilter
    mass = torch.ones_like(values.real[: len(values) if splines.per_image else 1, :1])
    if confidence is not None:
        mass = mass * (confidence > 0)
    # Measured from a sample, a constant has no rounding, which `tol` would take for its range.
    level = torch.where(mass > 0, values, 0).flatten(2)
    level = take(level, 2, level.abs().argmax(2, keepdim=True)).detach()
    total = unfilter(splines.adjoint(mass * (values.flatten(2) - level).reshape(values.shape)))
    mass = unfilter(splines.adjoint(mass))
    return level[..., None] + fill_holes(total / mass.clamp_min(_LEAST_MASS), mass > _LEAST_MASS)
