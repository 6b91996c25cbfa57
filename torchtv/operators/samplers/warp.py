"""Views of one image under projective transforms."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtv._base.tensors import as_finite, one_of
from torchtv.operators.base import Operator
from torchtv.operators.samplers.sampling import as_shape
from torchtv.operators.samplers.spline import SplineSampling
from torchtv.typing import ArrayLike

_HORIZON = 1e-6  # the least depth; what lies behind the camera is sent far outside the image


class Warp(SplineSampling, batched=True):
    """Frames of a scene that moves: `(..., H, W)` to `(..., F, h, w)`. Gradients reach the motion.

    Pixel p of frame k is the scene's cubic spline at `transforms[k] @ (row, column, 1)`, divided
    by its last entry. Pixel centres are at the integers.

    Args:
        transforms: `(F, 3, 3)` homographies or `(F, 2, 3)` affine maps. With no F, nor has the
            output.
        shape: The scene's `(H, W)`.
        boundary: How the scene goes on past its edges: "reflect" or "periodic".
        frame_shape: The frames' `(h, w)`, if it is not the scene's.
    """

    transforms: Tensor

    def __init__(
        self,
        transforms: ArrayLike,
        shape: Sequence[int],
        boundary: str = "reflect",
        *,
        frame_shape: Sequence[int] | None = None,
    ) -> None:
        Operator.__init__(self)  # the positions are made from the transforms, and are not held
        transforms = as_finite(transforms, "transforms")
        if transforms.is_complex() or transforms.shape[-2:] not in ((2, 3), (3, 3)):
            raise ValueError(
                f"transforms must be real (F, 3, 3) or (F, 2, 3), not {tuple(transforms.shape)}"
            )
        self.shape, self.per_image = as_shape(shape), False
        self.frame_shape = self.shape if frame_shape is None else as_shape(frame_shape)
        self.boundary = one_of(boundary, ("periodic", "reflect"), "boundary")
        self.hold("transforms", transforms)

    def held_gradients(self, x: Tensor, y: Tensor, transforms: Tensor) -> tuple[Tensor]:
        pixels = pixel_grid(self.frame_shape, transforms)
        points, depth = _projected(transforms, pixels)
        slopes = self._slopes(self._grouped(x, self.shape), self._points(transforms))
        pull = (self._values(y).conj()[..., None] * slopes).real.sum(1).reshape(*self._layout, 2)
        pull = pull.movedim(-1, -3)
        by_row = torch.cat([pull, -(pull * points).sum(-3, keepdim=True)], -3) / depth
        gradient = by_row.flatten(-2) @ pixels.flatten(1).mT
        return (gradient[..., : transforms.shape[-2], :],)

    @property
    def _layout(self) -> tuple[int, ...]:
        return (*self.transforms.shape[:-2], *self.frame_shape)

    def _points(self, transforms: Tensor) -> Tensor:
        def make() -> Tensor:
            points = project(transforms, pixel_grid(self.frame_shape, transforms))
            return points.movedim(-3, -1).reshape(1, -1, 2).contiguous()

        return self._memo.get("points", None, [transforms], make)


def pixel_grid(shape: Sequence[int], like: Tensor) -> Tensor:
    """`(3, h, w)`: each pixel's row, its column, and 1."""
    rows, columns = (torch.arange(side, dtype=like.dtype, device=like.device) for side in shape)
    return torch.stack(torch.broadcast_tensors(rows[:, None], columns, like.new_ones(())))


def project(transforms: Tensor, pixels: Tensor) -> Tensor:
    """`(..., 2, h, w)`: where the transforms take the points of a `pixel_grid`."""
    return _projected(transforms, pixels)[0]


def _projected(transforms: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor]:
    # No matrix product, which a GPU may round to ten bits.
    by_row, by_column, shift = transforms[..., None, None].unbind(-3)
    moved = by_row * pixels[0] + by_column * pixels[1] + shift
    if transforms.shape[-2] == 2:
        return moved, pixels[2:]
    depth = moved[..., 2:, :, :].clamp_min(_HORIZON)
    return moved[..., :2, :, :] / depth, depth
