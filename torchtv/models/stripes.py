"""What an image shows of its stripes: they are alike along their whole length, as no scene is."""

import itertools

import torch
from torch import Tensor

STRIPE_FACTOR = 10.0
"""The weight, over the deviation of the narrowest stripes. From `scripts/calibrate_ct.py`."""

MAD = 1.4826  # a Gaussian's deviation over its median size
_PARTS = 4  # of the length, which must agree
_AGREEMENT = 0.4  # the correlation between them from which wide bands are taken for stripes
_LEAST_BANDS = 24  # across the image, for that correlation to mean something
_DELTA = 5.0  # times the median step down a column: nearly all of the noise lies within it
_REACH = 1.0  # a weight of this · width² · delta flattens bands of that width


def shared_variance(detail: Tensor, parts: int) -> tuple[Tensor, Tensor]:
    """Of the column medians of `(B, C, H, W)` values: the variance that all `parts` of the height
    have in common, and that of one part. Neither heeds a few large values.
    """
    medians = [part.median(2).values.flatten(1) for part in detail.tensor_split(parts, 2)]
    pairs = itertools.combinations(medians, 2)
    common = torch.stack([_variance(a + b) - _variance(a - b) for a, b in pairs]).amin(0) / 4
    return common.clamp_min(0), _variance(torch.cat(medians, 1))


def column_stripes(image: Tensor) -> Tensor:
    """`(3, B)`: the size of the stripes that run down each image, and the weight and Huber's delta
    that remove them.

    Under noise, TV finds each step from column to column as a median does, and over a wide band
    those errors add up. Squares make a mean of it, whose errors cancel.
    """
    size = narrow = wide = image.new_zeros(len(image))
    if min(image.shape[2:]) < _PARTS or not len(image):
        return torch.stack([size, size, size + 1])
    delta, width = _DELTA * image.diff(dim=2).abs().flatten(1).median(1).values, 1
    while width == 1 or image.shape[3] >= _LEAST_BANDS * 2:
        lag = min(width, 2)  # wider bands are taken every half width
        bands = image if width == 1 else (image[..., 1:] + image[..., :-1]) / 2
        bends = bands[..., 2 * lag :] - 2 * bands[..., lag:-lag] + bands[..., : -2 * lag]
        common, whole = shared_variance(bends, _PARTS)
        own, agreement = (common / 6).sqrt(), (common / whole).nan_to_num(0, 0)
        size = size + own * agreement.clamp_max(1).square()
        narrow = STRIPE_FACTOR * own if width == 1 else narrow
        # Narrow stripes alone would give this width a part that falls as its root.
        is_band = (agreement > _AGREEMENT) & (own * width**0.5 > 2 * narrow / STRIPE_FACTOR)
        wide = wide.maximum(_REACH * width**2 * delta * is_band)
        image, width = image if width == 1 else bands[..., ::2], 2 * width
    delta = torch.where(wide > narrow, delta, 1e-5 * narrow)
    return torch.stack([size, narrow.maximum(wide), delta.where(delta > 0, 1)])


def _variance(values: Tensor) -> Tensor:
    return (MAD * values.abs().median(1).values).square()
