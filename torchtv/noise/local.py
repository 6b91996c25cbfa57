"""Means over each sample's neighbourhood."""

from torch import Tensor

from torchtv.operators.padding import pad


def local_mean(images: Tensor, radius: int = 1) -> Tensor:
    """The mean of `(B, C, *size)` images over a cube around each sample; edges are continued."""
    side, ndim = 2 * radius + 1, images.ndim - 2
    images = pad(images, [(radius, radius)] * ndim, "replicate")
    for axis in range(2, images.ndim):
        length = images.shape[axis] - 2 * radius
        total = images.narrow(axis, 0, length).clone()
        for shift in range(1, side):
            total += images.narrow(axis, shift, length)
        images = total
    return images.div_(side**ndim)
