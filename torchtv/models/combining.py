"""The model for several frames of one scene, once their samples are merged."""

from typing import Unpack

import torch
from torch import Tensor

from torchtv.models.assemble import ModelKeywords, assemble
from torchtv.models.fidelity import checked_confidence
from torchtv.models.scene import Scene
from torchtv.operators import Blur, Operator, SplineSampling
from torchtv.operators.padding import pad
from torchtv.operators.samplers.warp import pixel_grid
from torchtv.problem import Problem
from torchtv.typing import ArrayLike, Psf

_MARGIN = 4  # pixels, over which the spline forgets the grid's seam
_ANCHOR = 0.3  # of the typical confidence. With none, the border takes ten times the steps


def combining(
    samples: Tensor,
    weight: ArrayLike,
    *,
    offsets: Tensor,
    scatter: Tensor | None = None,
    psf: Psf | None = None,
    **keywords: Unpack[ModelKeywords],
) -> Problem:
    """D(S (psf ∗ u), samples) + weight · R(u), for `(1, C, H, W)` samples, one in each pixel.

    S takes the cubic spline at `offsets` from the pixels' centres: `(1 or C, 2, H, W)`. `scatter`
    is the variance, down and across, of the further blur that merging has caused. Past the edges,
    the samples' mirror image stands in for them, with little confidence.
    """
    if psf is None and not (offsets.requires_grad or offsets.any()):
        return assemble(samples, None, samples, weight, **keywords)
    scene = Scene.around(samples.shape[2:], 1, "unknown", _MARGIN, psf)
    start = pad(samples, scene.margins, "reflect")
    positions = pixel_grid(scene.grid, samples)[:2] + pad(
        offsets.to(samples), scene.margins, "zero"
    )
    operator: Operator = _ByChannel(positions.movedim(1, -1).contiguous(), scene.grid)
    inside = torch.ones_like(samples[:, :1])
    confidence = checked_confidence(keywords.get("confidence"), samples)
    confidence = inside if confidence is None else inside * confidence
    outside = _ANCHOR * confidence.square().mean().sqrt()
    is_inside = pad(inside, scene.margins, "zero") > 0
    keywords["confidence"] = pad(confidence, scene.margins, "zero").where(is_inside, outside)
    kernel = samples.new_ones(1, 1) if psf is None else scene.blur(psf, start).psf
    if scatter is not None:
        down, across = torch.stack([scatter / 2, 1 - scatter, scatter / 2], 1).to(samples)
        kernel = Blur(down[:, None] * across, "zero")(pad(kernel, [(1, 1)] * 2, "zero"))
    if kernel.numel() > 1:
        operator @= Blur(kernel)
    return assemble(start, operator, start, weight, scene.output, **keywords)


class _ByChannel(Operator):
    """Samples `(B, C, H, W)` images at `(1 or C, h, w, 2)` positions."""

    order = 0

    def __init__(self, positions: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__()
        is_apart = len(positions) > 1
        own = positions if is_apart else positions[0]
        self.sampling = SplineSampling(own, shape, per_image=is_apart)

    def _call(self, adjoint: bool, x: Tensor) -> Tensor:
        return self.sampling._call(adjoint, x.transpose(0, 1)).transpose(0, 1)
