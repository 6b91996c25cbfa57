"""What a sinogram shows of its detectors: their noise, their offsets, and which are broken.

Everything here takes one `(angles, detectors)` NumPy array with no missing sample.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from torchtv.models.stripes import MAD, shared_variance

_FAINT, _SHADOW = 0.03, 0.1  # of the peak: a ray has grazed the object, or crossed it
_WIDEST = 15  # detectors: a stripe of under half this width stands out from its neighbours
_OUTLIER = 4.0  # deviations
_ERRATIC = 4.0  # times the neighbours' scatter
_EDGE = 0.01  # of the detector: a narrower shadow is taken for a stripe


@dataclass(frozen=True)
class Detectors:
    """The findings, in the sinogram's units.

    Attributes:
        peak: The greatest value, but for a few outliers.
        sigma: The noise's deviation, in the object's shadow.
        stripe: That of an ordinary detector's offset.
        outliers: The offsets that are far larger, and 0 for the other detectors.
        broken: True for a detector that jumps about, or stays put, as its neighbours do not.
        shadow: The first and the last detector that the object ever covers.
    """

    peak: float
    sigma: float
    stripe: float
    outliers: np.ndarray
    broken: np.ndarray
    shadow: tuple[int, int]

    @property
    def is_cut_off(self) -> bool:
        """Whether the object reaches past an end of the detector."""
        return self.shadow[0] == 0 or self.shadow[1] == len(self.broken) - 1

    def offsets(self, center: float | None) -> np.ndarray:
        """How large each detector's offset is likely to be.

        An outlier with its like on the other side of the axis is the wall of a tube.
        """
        outliers, places = self.outliers, np.arange(len(self.outliers))
        if center is not None:
            sides = [np.interp(2 * center - places + k, places, outliers, 0, 0) for k in (-1, 0, 1)]
            outliers = np.where((3 * outliers * sides > outliers**2).any(axis=0), 0, outliers)
        return np.hypot(self.stripe, outliers)

    @classmethod
    def of(cls, sinogram: np.ndarray) -> "Detectors":
        views, count = sinogram.shape
        smooth = ndimage.median_filter(sinogram, (1, 5), mode="mirror")
        peak = float(np.quantile(np.abs(smooth), 0.995))
        if min(views, count) < 5 or peak == 0:
            return cls(peak, 0.0, 0.0, np.zeros(count), np.zeros(count, bool), (count // 2,) * 2)
        sigma = _noise(sinogram, smooth > _SHADOW * peak)
        stripe, outliers = _stripes(sinogram)
        level = sinogram - outliers
        scatter = (level - ndimage.median_filter(level, (1, 5), mode="mirror")).std(axis=0)
        usual = ndimage.median_filter(scatter, _WIDEST, mode="mirror")
        broken = scatter > _ERRATIC * np.maximum(usual, max(sigma, 0.003 * peak))
        broken |= _ERRATIC * np.maximum(sinogram.std(axis=0), sigma) < smooth.std(axis=0)
        width = 2 * max(2, round(_EDGE * count)) + 1
        highest = ndimage.median_filter(np.quantile(smooth, 0.97, axis=0), width, mode="mirror")
        covered = np.flatnonzero(highest > _FAINT * peak + 2 * math.hypot(sigma, stripe))
        first, last = covered[[0, -1]].tolist() if len(covered) else (count // 2,) * 2
        return cls(peak, sigma, stripe, outliers, broken, (first, last))


def _noise(sinogram: np.ndarray, shadow: np.ndarray) -> float:
    """From a difference that no stripe changes. It skips the neighbours, which share light."""
    turn = np.diff(sinogram, 2, axis=0)
    detail = turn[:, :-4] - 2 * turn[:, 2:-2] + turn[:, 4:]
    inside = shadow[1:-1, 2:-2]
    return MAD * float(np.median(np.abs(detail[inside] if inside.any() else detail))) / 6


def _stripes(sinogram: np.ndarray) -> tuple[float, np.ndarray]:
    """A stripe is the same in both halves of the scan, as the noise and the object are not."""
    detail = torch.from_numpy(np.diff(sinogram, 4))[None, None]
    common, whole = map(float, shared_variance(detail, 2))
    chance = 3 * max(whole - common, 0) / math.sqrt(detail.shape[-1])
    stripe = math.sqrt(max(common - chance, 0) / 70)  # the sum of that difference's squared taps
    halves = np.array_split(sinogram, 2)
    slopes = (_less_median(np.median(np.diff(half), axis=0)) for half in halves)
    early, late = (_less_median(np.r_[0, slope.cumsum()]) for slope in slopes)
    doubt = np.sqrt(np.abs(ndimage.uniform_filter((early - late) ** 2, _WIDEST)) / 2 + stripe**2)
    offsets = (early + late) / 2
    return stripe, np.where(np.abs(offsets) > _OUTLIER * doubt, offsets, 0)


def _less_median(profile: np.ndarray) -> np.ndarray:
    return profile - ndimage.median_filter(profile, _WIDEST, mode="mirror")
