"""The centre of rotation of a parallel scan.

A view, mirrored about the axis, is the view from the other side. About the right axis, the views
and their mirror images together vary as smoothly with the angle as those of any object must.
"""

import math

import numpy as np
from scipy import ndimage, special

from torchtv._base.warnings import DataWarning, warn
from torchtv.ct.detectors import Detectors

_VIEWS, _FREQUENCIES = 96, 192  # the most that are compared
_HIGHEST = 0.2  # cycles a detector; above it, aliasing and the detector's own faults prevail
_RADIUS = 0.6  # of the detector's width: no detail is taken to lie further from the axis
_MISFIT = 1e-5  # the share of a frequency's power that no object need explain
_STEPS = 32  # candidates for each detector
_OVERLAP = 0.08  # the least share of the detector that a view and its mirror image have in common
_ROUNDS = 6


def axis_of(sinogram: np.ndarray, angles: np.ndarray, found: Detectors) -> float:
    """The detector coordinate of the axis, for an `(angles, detectors)` array."""
    middle = sinogram.shape[1] // 2
    if min(sinogram.shape) < 5 or np.ptp(sinogram) == 0:
        return middle
    apart = np.abs((angles[:, None] - angles) % (2 * math.pi) - math.pi)  # from facing each other
    gaps, partners = apart.min(axis=1), apart.argmin(axis=1)
    facing = np.argsort(gaps, kind="stable")[: _VIEWS // 4]
    spread = np.linspace(0, len(angles) - 1, _VIEWS - 2 * len(facing)).round().astype(int)
    chosen = np.unique(np.r_[facing, partners[facing], np.argsort(angles)[spread]])
    median = ndimage.median_filter(sinogram, (1, 5), mode="mirror")
    views = np.where(found.broken, median, sinogram - found.outliers)
    is_limited = gaps.min() > 3 * np.ptp(angles) / (len(angles) - 1)
    if found.is_cut_off and is_limited:
        _doubt(middle)
        return middle
    if found.is_cut_off:
        pairs = facing[gaps[facing] <= 1.5 * gaps.min() + 1e-3]
        center = _mirror_match(views[pairs], views[partners[pairs]])
        return _within_window(views[chosen], angles[chosen], found, center)
    cost = _misfits(views[chosen], angles[chosen], found)
    cost, center = cost - cost.min(), float(cost.argmin() / _STEPS)
    if is_limited and cost[_STEPS * middle] < 9:  # the data does not speak against the middle
        return middle
    if is_limited and np.sum(cost < 1) > _STEPS:
        _doubt(center)
    return center


def _doubt(center: float) -> None:
    warn(
        f"with no views from opposite sides, the centre of rotation is uncertain; {center:.1f} "
        "was taken. Give the center if you know it",
        DataWarning,
    )


def _mirror_match(views: np.ndarray, opposite: np.ndarray) -> float:
    """The axis about which these views' slopes are most like those of the mirrored ones."""
    ones = np.ones(count := views.shape[1])
    own, other = (ndimage.gaussian_filter1d(v, 1 + count / 200, order=1) for v in (views, opposite))
    products = -sum(map(np.convolve, own, other))
    energy = np.convolve((own**2 + other**2).sum(axis=0), ones) / 2
    likeness = products / (energy + 0.02 * energy.max() + 1e-300)
    overlaps = np.convolve(ones, ones) > max(_OVERLAP * count, 2)
    return float(np.where(overlaps, likeness, -np.inf).argmax() / 2)


def _within_window(views: np.ndarray, angles: np.ndarray, found: Detectors, center: float) -> float:
    """Refine the axis of views that are cut off. A window that is even about it keeps symmetry."""
    count = views.shape[1]
    detail = views - ndimage.gaussian_filter1d(views, count / 32, mode="nearest")
    for _ in range(_ROUNDS):
        half, before = min(center, count - 1 - center), center
        way = np.clip(2 * np.abs(np.arange(count) - center) / half - 1, 0, 1)
        cost = _misfits(detail * np.cos(math.pi / 2 * way) ** 2, angles, found, 0.5 / half)
        is_near = np.abs(np.arange(len(cost)) / _STEPS - center) < half / 10
        center = float(np.where(is_near, cost, np.inf).argmin() / _STEPS)
        if center == before:
            break
    return center


def _misfits(
    views: np.ndarray, angles: np.ndarray, found: Detectors, widening: float = 0.0
) -> np.ndarray:
    """χ², up to a constant, of each candidate for the axis, if the object is a random field.

    The views' transforms at one frequency are the object's own transform on a circle, but for a
    phase that the axis sets. Their real parts are even about that circle, and the imaginary odd.
    A window mixes frequencies that are up to `widening` apart.
    """
    count, unit = views.shape[1], np.eye(len(angles))
    last = max(2, int(_HIGHEST * 2 * count))
    half = (angles[:, None] - angles) / 2
    chords = 2 * np.abs(np.stack([np.sin(half), np.cos(half)]))  # to each view, and to its opposite
    noise = count * (found.sigma**2 * unit + found.stripe**2)
    spectra, terms = np.fft.rfft(views, 2 * count), np.zeros(last + 1, complex)
    for index in np.unique(np.geomspace(1, last, _FREQUENCIES).round().astype(int)):
        values, cycles = spectra[:, index], _RADIUS * (index / 2 + widening * count)
        power, phase = np.mean(np.abs(values) ** 2), np.maximum(2 * math.pi * cycles * chords, 1e-9)
        alike, mirrored = power * 2 * special.j1(phase) / phase
        both = alike + noise + (_MISFIT * power + 1e-300) * unit
        even, odd = (values @ np.linalg.solve(both + sign * mirrored, values) for sign in (1, -1))
        terms[index] = (even - odd) / 2
    return np.fft.ifft(terms, _STEPS * count, norm="forward").real
