"""Sampling the cubic spline through an image's pixels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import one_of, readable
from torchtv.operators.samplers import bspline
from torchtv.operators.samplers.sampling import Sampler
from torchtv.typing import ArrayLike


class SplineSampling(Sampler, batched=True):
    """The values of the cubic spline interpolant, as `scipy.ndimage.map_coordinates`.

    Args:
        positions: `(..., 2)` as (row, column), with pixel centres at the integers.
        shape: The image's `(H, W)`.
        boundary: How the image goes on past its edges, where positions may also lie: "periodic"
            (scipy's "grid-wrap") or "reflect".
        per_image: The first axis of `positions` is the batch's.
    """

    order = 0

    def __init__(
        self,
        positions: ArrayLike,
        shape: Sequence[int],
        boundary: str = "periodic",
        *,
        per_image: bool = False,
    ) -> None:
        super().__init__(positions, shape, per_image)
        self.boundary = one_of(boundary, ("periodic", "reflect"), "boundary")

    def _sample(self, images: Tensor, points: Tensor) -> Tensor:
        wraps = self.boundary == "periodic"
        if _fusable(images, points):
            from torchtv.kernels import spline

            return spline.sample(images, points, wraps)
        return bspline.gather(bspline.prefilter(images, wraps), points, wraps)

    def _spread(self, values: Tensor, points: Tensor) -> Tensor:
        wraps = self.boundary == "periodic"
        if _fusable(values, points):
            from torchtv.kernels import spline

            return spline.spread(values, points, self.shape, wraps)
        return bspline.prefilter(bspline.scatter(values, points, self.shape, wraps), wraps)

    def _slopes(self, images: Tensor, points: Tensor) -> Tensor:
        wraps = self.boundary == "periodic"
        coefficients = bspline.prefilter(images, wraps)
        return torch.stack([bspline.gather(coefficients, points, wraps, a) for a in (0, 1)], -1)


def _fusable(x: Tensor, points: Tensor) -> bool:
    return readable(x) and readable(points) and x.is_cpu and not x.is_complex()
