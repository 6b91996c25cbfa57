"""The model for enlarging an image."""

from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from torchtv._base.tensors import one_of, real_dtype
from torchtv.models.assemble import ModelKeywords, assemble
from torchtv.models.fidelity import checked_confidence
from torchtv.models.regularizers import with_bending
from torchtv.models.resampling import resampling
from torchtv.models.scene import Scene, checked_zoom
from torchtv.models.starts import fill_holes
from torchtv.operators import Crop, Operator
from torchtv.operators.filters.decimation import WINDOWS, Decimation, SpectralWindow
from torchtv.operators.padding import pad_with_ramps
from torchtv.problem import Problem
from torchtv.typing import ArrayLike, Psf

_MARGIN = 8  # input pixels, over which the ringing from the grid's seam fades


def zooming(
    image: Tensor,
    factor: float,
    weight: ArrayLike,
    *,
    psf: Psf | None = None,
    boundary: str = "unknown",
    window: str | None = "auto",
    bending: ArrayLike | None = None,
    **keywords: Unpack[ModelKeywords],
) -> Problem:
    """D(samples of window ∗ psf ∗ u, image) + weight · R(u), with u `factor` times as fine.

    `image` is `(B, C, H, W)`. With the ideal window, `confidence=math.inf` and a periodic boundary
    this is Weiss's zoom: the least R among images with the given low frequencies.
    """
    if image.ndim != 4:
        raise ValueError(f"a zoom takes (B, C, H, W) images, not {tuple(image.shape)}")
    factor, shape = checked_zoom(factor, "factor"), image.shape[2:]
    if window == "auto":
        window = "ideal" if psf is None else None
    if window is None or not factor.is_integer():
        axes = [torch.arange(n, dtype=real_dtype(image), device=image.device) for n in shape]
        centres = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
        sampled = partial(resampling, psf=psf, boundary=boundary, zoom=factor, window=window)
        return sampled(image, centres, shape, weight, bending=bending, **keywords)

    step = int(factor)
    scene = Scene.around(shape, step, boundary, _MARGIN, psf, unit=step)
    margins = [(before // step, after // step) for before, after in scene.margins]
    decimation = Decimation([side // step for side in scene.grid], step)
    confidence = checked_confidence(keywords.get("confidence"), image)
    trusted = image if confidence is None else fill_holes(image, confidence > 0)
    level = trusted[..., :1, :1]  # taken out so that a constant image gives a constant start
    start = level + step**2 * decimation.adjoint(pad_with_ramps(trusted - level, margins))
    operator: Operator = decimation if scene.periodic else Crop(margins) @ decimation
    if one_of(window, WINDOWS, "window") != "ideal":
        operator @= SpectralWindow(scene.grid, step, window)
    if psf is not None:
        operator @= scene.blur(psf, start)
    problem = assemble(image, operator, start, weight, scene.output, **keywords)
    return with_bending(problem, bending, scene.curvature(keywords.get("spacing")))
