"""The coils that a batch of scans is solved with: the caller's, or virtual ones that are found."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchtv._base.tensors import abs2, as_finite, readable
from torchtv.mri import coils
from torchtv.mri.calibration import NoCalibrationRegion, Region, calibration_region
from torchtv.mri.kspace import Axes
from torchtv.mri.sensitivities import sensitivities
from torchtv.operators import CartesianFourier, Operator
from torchtv.typing import ArrayLike


@dataclass(frozen=True)
class Receivers:
    """A batch's samples, with the maps and the noise of the coils that they belong to.

    Attributes:
        sigma: Estimates each scan's noise.
        sets: `(B, sets, coils, ...)` maps; None for one even coil.
        gains: Those of each scan's `Sensitivities`, if the maps were found.
    """

    data: Tensor
    sigma: Callable[[], Tensor]
    sets: Tensor | None = None
    gains: Tensor | None = None

    @property
    def count(self) -> int:
        """How many sets of maps there are."""
        return 1 if self.sets is None else self.sets.shape[1]

    @property
    def maps(self) -> Tensor | None:
        return None if self.sets is None else self.sets[:, 0]

    def operator(self, sampled: Tensor, ndim: int) -> Operator:
        if len(self.data) == 0:  # a blank scan then tells the result's shape
            return CartesianFourier(1, ndim=ndim)
        if self.count == 1 or self.sets is None:
            return CartesianFourier(sampled, self.maps, ndim=ndim)
        scanner = CartesianFourier(sampled, ndim=ndim) @ _Sets(self.sets)
        scanner.periodic = False  # no grid makes its spectrum tight
        return scanner


class _Sets(Operator, batched=True):
    """From an image for each set of maps to the coil images, which are their sums."""

    def __init__(self, sets: Tensor) -> None:
        super().__init__()
        self.hold("sets", sets)

    def apply_forward(self, x: Tensor, sets: Tensor) -> Tensor:
        return torch.addcmul(sets[:, 0] * x[:, :1], sets[:, 1], x[:, 1:])

    def apply_adjoint(self, y: Tensor, sets: Tensor) -> Tensor:
        return torch.stack([(own.conj() * y).sum(1) for own in sets.unbind(1)], 1)

    def squared_norm(self, x: Tensor) -> Tensor:
        return abs2(self._tensors(x)[0]).sum((1, 2)).amax()


def receivers(
    scans: Tensor, axes: Axes, maps: ArrayLike | None, noise_scan: ArrayLike | None
) -> Receivers:
    """For `(B, coils, [T,] *shape)` scans, and `reconstruct`'s keywords."""
    measured = None if noise_scan is None else coils.measured_noise(noise_scan, scans.shape[1])

    def noise(scan: Tensor) -> coils.Noise:
        return coils.rim_noise(scan.detach(), axes.ndim) if measured is None else measured

    def level(index: int) -> float:
        if measured is None and scans.shape[1] > 1:
            with suppress(NoCalibrationRegion):
                return region(index).sigma
        return noise(scans[index]).sigma

    @cache
    def region(index: int) -> Region:
        return calibration_region(scans[index].detach(), axes.ndim, noise(scans[index]))

    def sigma() -> Tensor:
        return scans.real.new_tensor([level(index) for index in range(len(scans))])

    if maps is not None and len(scans):
        pair = [scans, _checked_maps(maps, scans, axes)]
        if measured is not None:
            whiten = coils.whitening(measured.covariance)[0].to(scans)
            pair = [coils.mixed(whiten, own.movedim(1, 0)).movedim(0, 1) for own in pair]
        return Receivers(pair[0], sigma, axes.over_time(pair[1])[:, None])
    if scans.shape[1] == 1 or len(scans) == 0:
        return Receivers(scans[:, :1], sigma)
    if not readable(scans):
        raise ValueError(
            "coil maps cannot be found inside a torch.func transform or a traced graph: find them "
            "outside with `mri.espirit`, and pass maps="
        )
    found = [sensitivities(region(index), scans.shape[-axes.ndim :]) for index in range(len(scans))]
    data = [coils.mixed(region(index).to_virtual, scan) for index, scan in enumerate(scans)]
    # Blank coils and sets make up for those that one scan has fewer than another.
    sets = pad_sequence([maps for own in found for maps in own.sets], batch_first=True)
    sets = pad_sequence(list(sets.split([len(own.sets) for own in found])), batch_first=True)
    gains = pad_sequence([own.gains for own in found], batch_first=True)
    return Receivers(
        pad_sequence(data, batch_first=True), sigma, *map(axes.over_time, (sets, gains))
    )


def _checked_maps(maps: ArrayLike, scans: Tensor, axes: Axes) -> Tensor:
    values = as_finite(maps, "maps").to(scans)
    own = (scans.shape[1], *scans.shape[-axes.ndim :])
    if values.shape not in (own, (1, *own), (len(scans), *own)):
        raise ValueError(
            f"maps has shape {tuple(values.shape)}, but must be {own} for this kspace: its coils "
            "first, and then its sides"
        )
    values = values.reshape(-1, *own)
    if readable(values) and not values.flatten(1).any(1).all():
        raise ValueError("maps is 0 throughout, so no coil sees anything")
    return values
