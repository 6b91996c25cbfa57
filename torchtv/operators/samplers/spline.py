"""Sampling the cubic spline through an image's pixels."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchtv._base.devices import MOST_MATRIX_SIDE
from torchtv._base.tensors import one_of, readable
from torchtv.operators.samplers import bspline, taps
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
        return taps.gather(self._prefiltered(images).flatten(2), [self._taps(points)])

    def _spread(self, values: Tensor, points: Tensor) -> Tensor:
        wraps = self.boundary == "periodic"
        if _fusable(values, points):
            from torchtv.kernels import spline

            return spline.spread(values, points, self.shape, wraps)
        flat = taps.scatter(values, [self._taps(points)], [math.prod(self.shape)])
        return self._prefiltered(flat.unflatten(2, self.shape))

    def _taps(self, points: Tensor) -> taps.Taps:
        make = partial(bspline.flat_taps, points, self.shape, self.boundary == "periodic")
        return self._memo.get("taps", None, [points], make)

    def _prefiltered(self, images: Tensor) -> Tensor:
        """On a GPU, two products with a matrix take less time than the launches of the FFTs."""
        wraps = self.boundary == "periodic"
        if images.is_cpu or images.is_complex() or max(self.shape) > MOST_MATRIX_SIDE:
            return bspline.prefilter(images, wraps)

        def matrices() -> list[Tensor]:
            units = (
                torch.eye(side, dtype=images.dtype, device=images.device) for side in self.shape
            )
            return [bspline.prefilter_rows(unit, wraps).contiguous() for unit in units]

        down, across = self._memo.get("prefilter", (images.device, images.dtype), [], matrices)
        return down @ images @ across

    def _slopes(self, images: Tensor, points: Tensor) -> Tensor:
        wraps = self.boundary == "periodic"
        coefficients = bspline.prefilter(images, wraps)
        return torch.stack([bspline.gather(coefficients, points, wraps, a) for a in (0, 1)], -1)


def _fusable(x: Tensor, points: Tensor) -> bool:
    return readable(x) and readable(points) and x.is_cpu and not x.is_complex()
