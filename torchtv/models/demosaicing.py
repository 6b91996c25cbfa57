"""The demosaicking model."""

from typing import Unpack

import torch
from torch import Tensor

from torchtv.models.assemble import ModelKeywords, assemble
from torchtv.models.deblurring import blurred_scene
from torchtv.models.starts import interpolate_mosaic
from torchtv.operators import Mosaic, Operator
from torchtv.problem import Problem
from torchtv.typing import ArrayLike, Pattern, Psf


def demosaicing(
    mosaic: Tensor,
    pattern: Pattern,
    weight: ArrayLike = 1.0,
    *,
    psf: Psf | None = None,
    boundary: str = "unknown",
    **keywords: Unpack[ModelKeywords],
) -> Problem:
    """D(filters · (psf ∗ u), mosaic) + weight · R(u), for a mosaic `(B, 1, H, W)`.

    `pattern` is as for `operators.Mosaic`. A `(C, h, w)` psf blurs each channel differently, as
    axial chromatic aberration does. `confidence=math.inf` keeps the samples exactly.
    """
    if mosaic.ndim != 4 or mosaic.shape[1] != 1:
        raise ValueError(f"mosaic must be (H, W) or (B, 1, H, W), not {tuple(mosaic.shape)}")
    sensor = pattern if isinstance(pattern, Mosaic) else Mosaic(pattern)
    start = interpolate_mosaic(mosaic, sensor)
    blur: Operator | None = None
    output: Operator | None = None
    if psf is not None:
        blur, start, output = blurred_scene(start, psf, boundary)
    if not sensor.selects or sensor.sensitivities.requires_grad:
        return assemble(
            mosaic, sensor @ blur if blur else sensor, start, weight, output, **keywords
        )
    # Filters that each pass one channel make this inpainting, whose fit is pointwise.
    known = sensor.filters(mosaic)[None] > 0
    return assemble(torch.where(known, mosaic, 0), blur, start, weight, output, known, **keywords)
