"""The psf of a photograph, from the photograph alone."""

from typing import cast, overload

import numpy as np
import torch
from torch import Tensor

from torchtv._base.progress import progress_bar
from torchtv.blind.estimate import MOST_SIDE, Estimate, estimate
from torchtv.calls.options import Options
from torchtv.files.stack import Stack
from torchtv.io.image import Image
from torchtv.large import windows
from torchtv.large.layout import is_map, take_tileable
from torchtv.models.fidelity import checked_confidence
from torchtv.typing import Array, ArrayLike, BlurKind


@overload
def estimate_psf(
    image: Tensor | Image,
    kind: BlurKind = ...,
    size: int | None = ...,
    *,
    channel_axis: int | None = ...,
) -> Tensor: ...
@overload
def estimate_psf(
    image: ArrayLike,
    kind: BlurKind = ...,
    size: int | None = ...,
    *,
    channel_axis: int | None = ...,
) -> Array: ...
def estimate_psf(
    image: ArrayLike | Image,
    kind: BlurKind = "auto",
    size: int | None = None,
    *,
    channel_axis: int | None = None,
) -> Tensor | np.ndarray:
    """Estimate the point spread function of a blurred photograph.

    The blur is taken to be the same all over the frame, and in every channel. A `DataWarning` says
    when the estimate is likely to be of no use. No gradient passes through the estimate.

    Args:
        image: As for `deblur`, with at least 32 pixels a side.
        kind: "shake" is any kernel; "motion" a straight streak; "disk" a lens out of focus;
            "gaussian" a Gaussian. "auto" takes the one that promises the best result. It gives a
            single 1 for no blur, and, like "shake", where no estimate is convincing.
        size: The kernel's greatest side. By default a sixth of the image's shorter side, but from
            41 to 201 where the image is large enough.
        channel_axis: Where the channels are, if the shape should not decide.

    Returns:
        `(h, w)`, or `(B, 1, h, w)` for several images, in the image's container. Each kernel sums
        to one, and is centred at `size // 2`.

    Examples:
        >>> import torch, torchtv
        >>> scene = torch.rand(16, 16).kron(torch.ones(8, 8)) + 0.1 * torch.rand(128, 128)
        >>> blurred = torchtv.operators.Blur(torchtv.psf.disk(3.0), "reflect")(scene)
        >>> torchtv.estimate_psf(blurred, "disk").sum().round()
        tensor(1.)

    References:
        L. Xu, S. Zheng and J. Jia, "Unnatural L0 sparse representation for natural image
        deblurring", CVPR 2013.
    """
    array, confidence = Stack(image).measurements() if isinstance(image, Image) else (image, None)
    options = Options(channel_axis=1 if isinstance(image, Image) else channel_axis)
    data, layout = take_tileable(array, "image", options, None)
    psf = estimate_blur(data, confidence, kind, size).psf
    return psf.numpy() if layout.is_numpy else psf


def estimate_blur(
    data: Tensor, confidence: Tensor | None, kind: BlurKind, size: int | None = None
) -> Estimate:
    """The blur of `(B, C, H, W)` images of any size, in memory or in Dask, from their middle."""
    if confidence is not None and isinstance(data, Tensor):
        confidence = cast(Tensor, checked_confidence(confidence, data)).expand_as(data)
    arrays = {"data": data} | ({"confidence": confidence} if is_map(confidence) else {})
    middle = [[slice(max(n - MOST_SIDE, 0) // 2, (n + MOST_SIDE) // 2)] for n in data.shape[2:]]
    window = windows.read(arrays, middle, None)
    with progress_bar(share=0.4, each_solve=0.02):
        return estimate(window["data"].masked_fill(windows.missing(window), torch.nan), kind, size)
