"""Noise that is coarser than a pixel, as demosaicking, JPEG or interpolation leave it.

It has almost no power at the finest scale, where `fit_noise` looks, and in a camera's picture it
is strongest in the mid-tones and shared by the channels. So it has a spectrum of its own for the
luminance and for each chrominance, and a free curve by brightness.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchtv.noise import floor
from torchtv.noise.floor import KNOTS, RING_EDGES, RING_SHARES, SIDE, Floor
from torchtv.noise.patches import cosine_basis, cut_patches
from torchtv.operators.transforms.colour import mixed, opponent_basis

MOST_PATCHES, LEAST_PATCHES = 1200, 20
MARGIN = 1.5
"""How many times the fine noise's amplitude a grain must have, at middle frequencies, to count."""

_RING_CENTRES = (np.array(RING_EDGES[:-1]) + RING_EDGES[1:]) / (4 * SIDE)  # in cycles a pixel


@dataclass(frozen=True)
class Grain:
    """The grain of `(B, C, ...)` images, in groups: one of three planes for colour, else C of one.

    Attributes:
        power: `(B, groups, planes, rings)`; 0 for a group that has no grain.
        ends: `(B, groups, 2)`: the brightness at the first knot and at the last.
        curve: `(B, groups, knots)`: the relative amplitude.
    """

    power: Tensor
    ends: Tensor
    curve: Tensor

    @property
    def is_colour(self) -> bool:
        return self.power.shape[2] == 3

    @property
    def variance(self) -> Tensor:
        """`(B, C)`."""
        planes = self.power @ self.power.new_tensor(RING_SHARES)
        return planes.mean(2, keepdim=True).expand_as(planes).flatten(1)

    @property
    def level(self) -> Tensor:
        """`(B, groups)`: the brightness's amplitude at the frequencies that smoothing acts on."""
        return (self.power[:, :, 0] @ self.power.new_tensor(floor.MIDDLE)).sqrt()

    def amplitude(self, brightness: Tensor) -> Tensor:
        """The curve's value for each group, at `(B, C, *size)` local means."""
        lead = _planes(brightness, self.power.shape[2])[:, :, 0].flatten(2)
        first, last = self.ends.to(lead).split(1, 2)
        place = ((lead - first) / (last - first + 1e-30)).clamp(0, 1) * (KNOTS - 1)
        left, curve = place.long().clamp_max(KNOTS - 2), self.curve.to(lead)
        values = curve.gather(2, left).lerp(curve.gather(2, left + 1), place - left)
        return values.unflatten(2, brightness.shape[2:])

    def colour(self, white: Tensor) -> Tensor:
        """`(1, C, *size)` white noise of unit variance, given each image's spectrum."""
        size = white.shape[-2:]
        pitch = np.hypot(np.fft.fftfreq(size[0])[:, None], np.fft.rfftfreq(size[1]))
        shares = [np.interp(pitch, _RING_CENTRES, ring) for ring in np.eye(len(_RING_CENTRES))]
        logs = self.power.flatten(1, 2).clamp_min(1e-37).log().to(white)
        gains = (torch.tensordot(logs, white.new_tensor(np.array(shares)), 1) / 2).exp()
        gains = gains.reshape(*gains.shape[:2], *[1] * (white.ndim - 4), *pitch.shape)
        planes = torch.fft.irfft2(gains * torch.fft.rfft2(white), size)
        return mixed(opponent_basis(planes).T, planes) if self.is_colour else planes


def fit_grain(images: Tensor, valid: Tensor | None, fine: Tensor, *, colour: bool) -> Grain | None:
    """The grain of real images or of a volume's slices, where it stands out from the fine noise.

    `fine` is `(B, C)`: the power of that noise at middle frequencies.
    """
    planes = 3 if colour else 1
    least = MARGIN**2 * fine.unflatten(1, (-1, planes)).mean(2).flatten().numpy(force=True)
    found = floors(images, valid, planes, least)
    power = np.zeros((len(found), planes, len(RING_SHARES)))
    ends, curve = np.zeros((len(found), 2)), np.ones((len(found), KNOTS))
    for row, own in enumerate(found):
        if (
            own is not None
            and floor.middle((believed := own.believed(least[row] / MARGIN**2))[0]) > least[row]
        ):
            power[row], ends[row], curve[row] = believed, own.knots[[0, -1]], own.curve
    if not power.any():
        return None
    return Grain(
        *(images.new_tensor(v).unflatten(0, (len(images), -1)) for v in (power, ends, curve))
    )


def floors(
    images: Tensor, valid: Tensor | None, planes: int, least: np.ndarray
) -> list[Floor | None]:
    """The floor of each group of each image; None if it is unclear, white or under `least`."""
    if images.ndim < 4 or min(images.shape[-2:]) < SIDE:
        return [None] * len(least)

    energy, means = ring_energies(images, planes)
    usable = energy[:, 0, :, 2:5].amin(2) > 0
    if valid is not None:
        whole = _cut(valid.expand(images.shape)).all(3)
        usable &= whole.unflatten(1, (-1, planes)).all(2).flatten(0, 1)
    found: list[Floor | None] = []
    on_host = (value.numpy(force=True) for value in (energy, means, usable))
    for own, brightness, kept, bound in zip(*on_host, least, strict=True):
        own, brightness = own[:, kept].astype(float), brightness[kept].astype(float)
        stands_out = kept.sum() >= LEAST_PATCHES and (floor.middle(own[0]) > bound).mean() > 0.6
        under = Floor.under(own, brightness) if stands_out else None
        is_coloured = under and floor.middle(under.power[0]) > MARGIN**2 * under.power[0, -1]
        found.append(under if is_coloured else None)
    return found


def ring_energies(images: Tensor, planes: int) -> tuple[Tensor, Tensor]:
    """`(B · groups, planes, patches, rings)` mean energies, and each patch's brightness."""
    patches = _planes(_cut(images), planes).flatten(0, 1)
    means = patches.mean(3)
    basis, rings = (table.to(patches) for table in _tables())
    centred = (patches - means[..., None]).unflatten(3, (SIDE, SIDE))
    return (basis @ centred @ basis.T).square_().flatten(3) @ rings, means[:, 0]


def _cut(maps: Tensor) -> Tensor:
    patches = cut_patches(maps.flatten(0, 1).flatten(1, -2), SIDE, MOST_PATCHES)[0]
    return patches.unflatten(0, maps.shape[:2])


def _planes(images: Tensor, planes: int) -> Tensor:
    """`(B, C, ...)` as `(B, groups, planes, ...)`."""
    return mixed(opponent_basis(images), images)[:, None] if planes == 3 else images[:, :, None]


@lru_cache(maxsize=1)
def _tables() -> tuple[Tensor, Tensor]:
    """The cosine transform along one side, and the matrix that averages over each ring."""
    return torch.tensor(cosine_basis(SIDE)), torch.tensor(floor.ring_means())
