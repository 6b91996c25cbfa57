"""From the user's k-space to a `(B, coils, [T,] *shape)` tensor, with the usual slips named."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import all_finite, readable
from torchtv._base.warnings import DataWarning, warn
from torchtv.calls.arrays import take_values
from torchtv.calls.missing import warn_of_nan

_SHIFTED = 2.0  # a ridge this many times as strong as the middle is the true centre
_STRAY_ZEROS = 0.2  # of the samples: whole numbers from a scanner are now and then 0
_LEAST_SIDE, _LEAST_PEAK = 8, 2.5  # k-space that is wide enough to tell stands out by this much
_SLICE_PEAK = 6.0  # and no coil stands out from the others by this


@dataclass(frozen=True)
class Axes:
    """How the user held k-space: `ndim` Fourier axes, and any of batch, coils and time."""

    ndim: int
    count: int
    coil_axis: int | None = None
    time_axis: int | None = None

    @property
    def leading(self) -> int:
        """How many of the batch and the coils there are."""
        return self.count - self.ndim - (self.time_axis is not None)

    def arranged(self, values: Tensor) -> Tensor:
        """K-space, or a map with as many axes, as `(B, coils, [T,] *shape)`."""
        if values.ndim != self.count:
            return values
        moves = {self.time_axis: -self.ndim - 1, self.coil_axis: self.leading - 1}
        moves.pop(None, None)
        values = values.movedim(tuple(moves), tuple(moves.values()))  # type: ignore[arg-type]
        return values[(None,) * (2 - self.leading)]

    def over_time(self, maps: Tensor) -> Tensor:
        """Maps of a slice, with an axis for the frames of a series."""
        return maps if self.time_axis is None else maps.unsqueeze(-3)


def axes_of(values: Tensor, ndim: int, coil_axis: int | None, time_axis: int | None) -> Axes:
    shape, axes = tuple(values.shape), Axes(ndim, values.ndim, coil_axis, time_axis)
    if not values.is_complex():
        raise TypeError(
            "kspace must be complex. If its last axis holds the real and imaginary parts, join "
            "them with torch.view_as_complex; if it is an image already, use `denoise`"
        )
    if ndim not in (2, 3) or (ndim == 3 and time_axis is not None):
        raise ValueError(
            "ndim must be 2 for slices or 3 for volumes, and a series with a time_axis must be of "
            "slices; give a series of volumes as a batch"
        )
    if not 0 <= axes.leading <= 2 or 0 in shape[axes.leading > 1 :]:
        raise ValueError(
            f"kspace has shape {shape}, but must be (coils, H, W), or with ndim=3 "
            "(coils, D, H, W), with a batch before them if any"
        )
    named = [axis for axis in (coil_axis, time_axis) if axis is not None]
    places = {axis % len(shape) for axis in named if -len(shape) <= axis < len(shape)}
    if len(places) < len(named) or (coil_axis is not None and axes.leading == 0):
        raise ValueError(
            f"channel_axis={coil_axis} and time_axis={time_axis} do not fit kspace of shape {shape}"
        )
    if axes.leading == 1 and not named and 2 * shape[-1] <= min(shape[:2]):
        raise ValueError(
            f"kspace of shape {shape} seems to have its coils last: pass channel_axis=-1 (in a "
            "command, --coil-axis -1), or 0 if it is as meant"
        )
    return axes


def take_kspace(
    kspace: object, ndim: int, coil_axis: int | None, time_axis: int | None
) -> tuple[Tensor, Axes]:
    """The samples, with 0 in every coil where one is NaN or masked."""
    values = take_values(kspace, "kspace", allow_nan=True)[0]
    axes = axes_of(values, ndim, coil_axis, time_axis)
    values = axes.arranged(values)
    if readable(values) and not all_finite(values):
        if values.isinf().any():
            raise ValueError("kspace contains infinity; set those samples to 0, as not measured")
        if not np.ma.isMA(kspace):
            warn_of_nan("kspace", values.isnan())
        values = values.masked_fill(values.isnan().any(1, keepdim=True), 0)
    if readable(values):
        for scan in values.detach():
            _check_scan(scan, ndim)
    return values.contiguous(), axes


def _check_scan(scan: Tensor, ndim: int) -> None:
    taken = (scan != 0).flatten(1)
    if not taken.any():
        raise ValueError("kspace is 0 throughout a scan, so nothing was measured")
    hint = "for a volume pass ndim=3, and for a series its time_axis"
    counts = taken.sum(1)
    if counts[counts > 0].float().mean() < (1 - _STRAY_ZEROS) * taken.any(0).sum():
        raise ValueError(
            f"the {len(scan)} coils of kspace are not sampled at the same places, so that axis "
            f"may hold something else: {hint}"
        )
    centre_of(scan, ndim)
    magnitude = scan.abs()
    if len(scan) >= _LEAST_SIDE and is_fourier_axis(magnitude, 0, _SLICE_PEAK):
        warn(f"the {len(scan)} coils of kspace look like an axis of k-space: {hint}", DataWarning)
    for axis in range(-ndim, 0):
        if scan.shape[axis] >= 2 * _LEAST_SIDE and _peak(magnitude, axis)[1] < _LEAST_PEAK:
            warn(
                f"kspace has no peak along its axis of length {scan.shape[axis]}, as Cartesian "
                "k-space has. For an image use `denoise`, and for spokes or spirals "
                "`restore` with `operators.NUFFT`",
                DataWarning,
            )


def is_fourier_axis(magnitude: Tensor, axis: int, least: float = _LEAST_PEAK) -> bool:
    """Whether the samples peak sharply in the middle of this axis, as no coils or frames do."""
    at, height = _peak(magnitude, axis)
    return abs(at - magnitude.shape[axis] // 2) <= 1 and height > least


def _peak(magnitude: Tensor, axis: int) -> tuple[int, float]:
    """Where along an axis the strongest sample lies, and its ratio to the median measured place."""
    profile = magnitude.movedim(axis, 0).flatten(1).amax(1).cpu()
    return int(profile.argmax()), float(profile.max() / profile[profile > 0].median())


def centre_of(scan: Tensor, ndim: int) -> list[int]:
    """Where k-space peaks on each of its last axes: the middle, unless the echo is far from it."""
    magnitude, centre = scan.abs().reshape(-1, *scan.shape[-ndim:]).sum(0), []
    for axis, side in enumerate(magnitude.shape):
        profile = magnitude.movedim(axis, 0).flatten(1).sum(1)
        profile = torch.stack([profile.roll(step) for step in range(-2, 3)]).sum(0)
        peak = int(profile.argmax()) if profile.max() > _SHIFTED * profile[side // 2] else side // 2
        if abs(peak - side // 2) > 3 * side / 8:
            raise ValueError(
                "kspace is strongest at its edge, but its origin must be in the middle: apply "
                "fftshift to its Fourier axes"
            )
        centre.append(peak)
    return centre
