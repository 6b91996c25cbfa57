"""A psf from the images of beads or stars, and one measured on another grid."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtv._base.tensors import as_finite, as_tensor, whole
from torchtv.psf.arguments import MAX_SIZE
from torchtv.typing import ArrayLike

_Array = NDArray[np.float64]

_SIGMAS, _MOST_POINTS, _MOST_CHANNELS = 10.0, 200, 4
_NEIGHBOUR = 0.1  # of a point's height: anything as bright spoils its surroundings
_FAINTEST = 0.02  # of the height of the brightest point that is kept
_WIDTHS = 3.0  # how many full widths at half maximum the default size reaches


def from_points(image: ArrayLike, size: int | Sequence[int] | None = None) -> Tensor:
    """The centred mean of an image's isolated beads or stars, less the background.

    Points that are saturated, crowded, cut by the edge, as sharp as a hot pixel, or wider than the
    others, as a galaxy or a clump is, are left out. No gradient passes through it.

    Args:
        image: `(H, W)` or `(D, H, W)`; with up to four channels first, each gets its own psf. NaN
            and masked samples are missing.
        size: The kernel's side, or one for each axis. By default six times the points' width.

    Returns:
        A kernel that is not negative and sums to 1.
    """
    if isinstance(image, np.ma.MaskedArray):
        image = np.ma.filled(image.astype(float), np.nan)
    tensor = as_tensor(image, "image")
    values = tensor.numpy(force=True)
    sides = None if size is None else [whole(side, "size") for side in np.ravel(size)]
    ndim = values.ndim - (values.ndim > 2 and len(values) <= _MOST_CHANNELS)
    ndim = len(sides) if sides and len(sides) > 1 else ndim
    if ndim not in (2, 3) or values.ndim - ndim not in (0, 1) or tensor.is_complex():
        raise ValueError(f"image must be a real picture or volume, but has shape {values.shape}")
    channels = [_Field(part.astype(float)) for part in values.reshape(-1, *values.shape[-ndim:])]
    if sides is None:
        sides = np.max([field.fitting_size() for field in channels], 0).tolist()
    sides = sides * (ndim // len(sides))
    if any(side > length for side, length in zip(sides, values.shape[-ndim:], strict=True)):
        raise ValueError(f"size {tuple(sides)} is larger than the image, of {values.shape[-ndim:]}")
    kernels = np.stack([field.mean_point(np.array(sides)) for field in channels])
    dtype = tensor.dtype if tensor.dtype == torch.float64 else torch.float32
    return (
        torch.from_numpy(kernels.reshape(*values.shape[:-ndim], *sides)).to(dtype).to(tensor.device)
    )


class _Field:
    """One channel's peaks, the brightest first, and which of them are images of a point."""

    def __init__(self, values: _Array) -> None:
        from scipy import ndimage

        self.known = np.isfinite(values)
        if not self.known.any():
            raise ValueError("image is missing at every sample")
        self.values = np.where(self.known, values - np.median(values[self.known]), 0)
        self.top = self.values.max()
        smooth = ndimage.gaussian_filter(self.values, 0.8)
        relief = smooth - ndimage.uniform_filter(smooth, 15)
        noise = 1.48 * np.median(np.abs(relief)) + 1e-4 * relief.max()
        is_peak = (smooth == ndimage.maximum_filter(smooth, 3)) & (relief > _SIGMAS * noise)
        order = np.argsort(-relief[is_peak])
        self.places, self.heights = np.argwhere(is_peak)[order], relief[is_peak][order]
        self.widths = np.array([self._widths(place) for place in self.places[:_MOST_POINTS]])
        self.is_point = self._points()

    def fitting_size(self) -> list[int]:
        reach = np.ceil(_WIDTHS * np.median(self.widths[self.is_point], 0))
        return (2 * np.minimum(reach, np.array(self.values.shape) // 3) + 1).astype(int).tolist()

    def mean_point(self, sides: NDArray[np.int64]) -> _Array:
        from scipy import spatial

        starts = self.places - sides // 2
        fits = np.asarray(((starts >= 0) & (starts + sides <= self.values.shape)).all(1))
        tree = spatial.KDTree(self.places / (sides / 2 + 1))
        # A point's own rings and haze have peaks too, but none that is both as bright and apart.
        apart = spatial.KDTree(self.places / (1.5 * np.median(self.widths[self.is_point], 0)))
        isolated: list[np.intp] = []
        crowded: list[np.intp] = []
        for index in np.flatnonzero(self.is_point & fits[: len(self.is_point)]):
            near = set(tree.query_ball_point(tree.data[index], 1, p=np.inf))
            near -= set(apart.query_ball_point(apart.data[index], 1))
            is_alone = all(self.heights[other] < _NEIGHBOUR * self.heights[index] for other in near)
            (isolated if is_alone else crowded).append(index)
        chosen = isolated or crowded * (len(crowded) >= 5)  # a median removes the neighbours
        if not chosen:
            raise ValueError(
                f"no bead or star has {tuple(sides.tolist())} pixels to itself; give a smaller size"
            )
        chosen = [i for i in chosen if self.heights[i] > _FAINTEST * self.heights[chosen[0]]]
        return _combined(np.stack([self._centred(starts[index], sides) for index in chosen]))

    def _widths(self, place: NDArray[np.int64]) -> list[float]:
        """The full width at half maximum along each axis; 0 if the peak is no measurement."""
        around = tuple(slice(max(at - 1, 0), at + 2) for at in place)
        core = self.values[around]
        if not self.known[around].all() or self._is_saturated(core):
            return [0.0] * len(place)
        top = [
            s.start + at
            for s, at in zip(around, np.unravel_index(core.argmax(), core.shape), strict=True)
        ]
        widths = []
        for axis, at in enumerate(top):
            line = self.values[(*top[:axis], slice(None), *top[axis + 1 :])]
            widths.append(sum(_half_width(side[:100]) for side in (line[at:], line[at::-1])))
        return widths

    def _is_saturated(self, core: _Array) -> bool:
        """A plateau at the top of the range, with more samples than a symmetric peak shares."""
        count = (core == core.max()).sum()
        is_symmetric = count <= 4 and len(np.unique(core)) <= core.size // 2
        return bool(core.max() > 0.95 * self.top and count > 1 and not is_symmetric)

    def _points(self) -> NDArray[np.bool_]:
        """The peaks of about the least width that several share: nothing real is narrower."""
        sizes = self.widths[:, -2:].mean(1) if len(self.widths) else np.zeros(0)
        usable = (sizes > 1.2) & (self.widths > 0).all(-1)
        if not usable.any():
            raise ValueError(
                "found no bead or star that is well above the noise, and is not saturated"
            )
        heights = self.heights[: len(sizes)]
        bright = usable & (heights > 5 * _FAINTEST * np.median(heights[usable][:5]))
        usual = np.quantile(sizes[bright], 0.3, method="nearest")
        usable &= (sizes > usual / 1.3) & (sizes < 1.15 * usual)
        shapes = self.widths[:, -2:] / np.median(self.widths[usable & bright, -2:], 0)
        alike = usable & (np.abs(np.log(shapes.clip(1e-3))) < 0.25).all(1)
        return alike if alike.any() else usable

    def _centred(self, start: NDArray[np.int64], sides: NDArray[np.int64]) -> _Array:
        from scipy import ndimage

        cut = self.values[tuple(map(slice, start, start + sides))]
        rim = np.ones(cut.shape, bool)
        rim[..., 1:-1, 1:-1] = False
        cut = cut - np.median(cut[rim])
        labels, _ = ndimage.label(cut > 0.3 * cut[tuple(sides // 2)])
        core = (labels == labels[tuple(sides // 2)]) * (cut - 0.3 * cut[tuple(sides // 2)])
        shift = sides // 2 - np.array(ndimage.center_of_mass(core))
        return ndimage.shift(cut, shift, order=5, mode="nearest")


def _half_width(line: _Array) -> float:
    """How far from its first sample a profile falls to half of that."""
    low = np.flatnonzero(line <= line[0] / 2)
    if not len(low) or low[0] == 0:
        return float(len(line))
    before, after = line[low[0] - 1 : low[0] + 1]
    return float(low[0] - (line[0] / 2 - after) / (before - after))


def _combined(points: _Array) -> _Array:
    """Their mean by brightness, without what only a few show, and with no noise in its wings."""
    from scipy import ndimage

    rows = points.reshape(len(points), -1)
    model = rows.sum(0)
    fluxes = (rows @ model**3 / (model @ model**3))[:, None]
    if (bright := fluxes[:, 0] > 0.2 * fluxes.max()).sum() > 2:  # faint ones are mostly noise
        errors = rows - fluxes * np.median((rows / fluxes)[bright], 0)
        allowed = 5 * np.median(np.abs(errors), 1, keepdims=True) + 0.2 * np.abs(rows - errors)
        rows = np.where(np.abs(errors) > allowed, rows - errors, rows)
    mean = (fluxes * rows).sum(0).reshape(points.shape[1:])
    smooth = ndimage.uniform_filter(mean, 3)
    noise = 1.48 * np.median(np.abs(mean - smooth))
    # Clipping the noise at zero would leave a pedestal, which would take a share of the flux.
    labels, _ = ndimage.label(smooth > 2 * noise / math.sqrt(3**mean.ndim))
    kept = labels == labels[tuple(side // 2 for side in mean.shape)]
    kernel = (np.where(smooth > 3 * noise, mean, smooth) * kept).clip(0)
    return kernel / kernel.sum()


def rescale(psf: ArrayLike, spacing: Sequence[float], to: Sequence[float]) -> Tensor:
    """A psf that was measured with voxels of size `spacing`, for voxels of size `to`.

    Each new voxel takes the light that falls in it, so the result covers the same region. Leading
    axes, such as channels, stay.
    """
    kernel = as_finite(psf, "psf")
    if len(spacing) != len(to) or len(to) > kernel.ndim or not min(*spacing, *to) > 0:
        raise ValueError(f"spacing {spacing} and to {to} need a positive size for each axis of psf")
    for axis, (old, new) in enumerate(zip(spacing, to, strict=True), -len(to)):
        if not math.isclose(old, new, rel_tol=1e-3):
            bins = _rebinning(kernel.shape[axis], _middle(kernel, axis), new / old)
            matrix = torch.from_numpy(bins).to(kernel.dtype)
            kernel = (kernel.movedim(axis, -1) @ matrix.to(kernel.device).T).movedim(-1, axis)
    kernel = kernel.relu()
    return kernel / kernel.sum(tuple(range(-len(to), 0)), keepdim=True)


def _middle(kernel: Tensor, axis: int) -> float:
    """The centre sample, or between two if the peak is there, as in many oversampled psfs."""
    count, light = kernel.shape[axis], kernel.detach().relu().movedim(axis, 0).cpu()
    core = (light / light.amax()).pow(4).reshape(count, -1).sum(1)
    peak = float(core @ torch.arange(count).to(core) / core.sum())
    return (count - 1) / 2 if abs(peak - (count - 1) / 2) < 0.25 else count // 2


def _rebinning(count: int, middle: float, width: float) -> _Array:
    """The matrix to bins `width` times as wide: differences of a spline of the running sum."""
    from scipy.interpolate import CubicSpline

    reach = max(math.ceil(count / 2 / width - 0.5), 0)
    if 2 * reach >= MAX_SIZE:
        raise ValueError(f"the psf would pass {MAX_SIZE} pixels; check the units of both spacings")
    edges = np.arange(count + 1) - middle - 0.5
    wanted = (width * (np.arange(-reach, reach + 2) - 0.5)).clip(edges[0], edges[-1])
    return np.diff(CubicSpline(edges, np.tri(count + 1, count, -1))(wanted), axis=0)
