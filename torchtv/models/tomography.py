"""The model of a CT scan."""

from typing import Unpack

from torch import Tensor

from torchtv._base.tensors import image_dot, per_image, tiny
from torchtv.models.assemble import ModelKeywords, assemble
from torchtv.operators import Operator
from torchtv.operators.projectors.beams import Projector
from torchtv.operators.projectors.ramp import filtered_back_projection
from torchtv.problem import Problem
from torchtv.typing import ArrayLike


def tomography(
    sinogram: Tensor,
    weight: ArrayLike,
    *,
    operator: Operator,
    start: Tensor,
    output: Operator | None = None,
    **keywords: Unpack[ModelKeywords],
) -> Problem:
    """D(operator(u), sinogram) + weight · R(u), where u may be wider than the `output`.

    To fit the detectors' offsets as well, put the data and the projector through `LessOffsets`.
    """
    start = start.expand(len(sinogram), *start.shape[1:])
    return assemble(sinogram, operator, start, weight, output, **keywords)


def first_image(sinogram: Tensor, projector: Operator) -> Tensor:
    """Back-projection, blurred as far as its streaks need, and scaled to fit the data."""
    views, detectors = sinogram.shape[-2:]
    if isinstance(projector, Projector):
        image = filtered_back_projection(sinogram, projector, 0.7 + detectors / (8 * views))
    else:
        image = projector.adjoint(sinogram)
    image = image.clamp_min(0)
    seen = projector(image)
    gain = image_dot(seen, sinogram) / image_dot(seen, seen).clamp_min(tiny(seen) ** 2)
    return per_image(gain, image) * image
