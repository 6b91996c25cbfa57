"""Scores for results that may be offset from their truth, and the best that a weight scores."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from torchtv.metrics import psnr

BORDER = 20


def aligned_psnr(result: np.ndarray, sharp: np.ndarray) -> float:
    """The PSNR of a grey result inside its border, at the best shift to a twentieth of a pixel."""
    inner = (slice(BORDER, -BORDER),) * 2
    taper = np.outer(*map(np.hanning, sharp[inner].shape))
    pair = [taper * (image[inner] - image[inner].mean()) for image in (sharp, result)]
    offset = phase_cross_correlation(*pair, upsample_factor=20, normalization=None)[0]
    return float(psnr(ndimage.shift(result, offset, mode="nearest")[inner], sharp[inner]))


def best_in_hindsight(
    score: Callable[[float], float], first: float, strides: Sequence[int] = (3, 1)
) -> float:
    """The top score of any weight: a climb from `first` by powers of 1.5, and then a parabola."""
    at = functools.cache(lambda power: score(first * 1.5**power))
    best = 0
    for stride in strides:
        while abs(best) < 24:
            better = max(best - stride, best + stride, key=at)
            if at(better) < at(best) + 0.003:
                break
            best = better
    left, middle, right = (at(best + k) for k in (-1, 0, 1))
    bend = 2 * middle - left - right
    return middle + (min((right - left) ** 2 / (8 * bend), bend / 8) if bend > 0 else 0)
