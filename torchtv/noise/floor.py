"""The floor under an image's patches: the detail that is left in all of them, at each brightness.

Noise gives the patches a sharp common floor. Texture has a floor too, but a ragged one, with more
power at low frequencies. The traits measured here tell how far a floor is to be believed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

SIDE = 16
RING_EDGES = (0.5, 2.1, 3.7, 5.7, 8.5, 12.5, 17.0, 23.0)
"""Rings of a patch's cosine transform, in half cycles a patch."""

KNOTS = 7
MIDDLE = np.array([0, 0.1, 0.3, 0.4, 0.2, 0, 0])  # the rings on which smoothing mostly acts
_QUANTILE = 0.2
_FEW = 6.0  # patches; a knot with fewer follows the others

BELIEF = (-12.52, -1.11, -5.12, 1.25, 1.47, 2.82, -1.73, -1.99)
"""The log odds that a floor is noise, by each of its traits. From `scripts/calibrate_grain.py`."""

Values = NDArray[np.float64]


@dataclass(frozen=True)
class Floor:
    """The floor of one image, whose first plane is its brightness.

    Attributes:
        power: `(planes, rings)`; white noise has its variance in every ring.
        knots: Evenly spaced brightnesses.
        curve: The floor's amplitude at each knot, with a mean square of 1 over the image.
        traits: What `BELIEF` weighs.
    """

    power: Values
    knots: Values
    curve: Values
    traits: Values

    @classmethod
    def under(cls, energy: Values, brightness: Values) -> "Floor":
        """From `(planes, patches, rings)` mean energies and each patch's brightness."""
        level = np.log(middle(energy[0])) / 2
        knots = np.linspace(brightness.min(), brightness.max(), KNOTS)
        envelope = _envelope(level, brightness, knots)
        own = np.interp(brightness, knots, envelope)
        low, edge, high, median = np.quantile(level - own, [0.04, _QUANTILE, 0.35, 0.55])
        near = (level - own >= low) & (level - own <= high)
        typical = np.sqrt(np.mean(np.exp(2 * own)))
        relative = energy[:, near] * (typical**2 / np.exp(2 * own[near, None]))
        power = np.quantile(relative, 0.5, axis=1)
        shape = np.log(power[0] + 1e-8 * typical**2) / 2
        contrast = np.sqrt(brightness.var() + np.mean(energy[0] @ RING_SHARES))
        traits = [
            1.0,
            np.log(median - edge + 0.02),
            np.log(edge - low + 0.02),
            shape[1] - shape[2:4].mean(),
            min(shape[2:4].mean() - shape[5], 2.0),
            min(shape[5] - shape[6], 0.7),
            np.log(typical / contrast),
            np.log(np.quantile(energy[0, :, 4], 0.8) / power[0, 4]) / 2,
        ]
        return cls(power, knots, np.exp(envelope) / typical, np.array(traits))

    def believed(self, fine: float, belief: Values | tuple[float, ...] = BELIEF) -> Values:
        """The part of `power` that is noise: between all of it and that of the `fine` noise."""
        white = self.power[:, -1:].clip(max=fine)
        excess = max(float(middle(self.power[0]) / (white[0, 0] + 1e-30)), 1.0)
        doubt = 1 / (1 + np.exp(self.traits @ np.asarray(belief)))
        power = np.maximum(self.power * min(excess, 1e3) ** -doubt, white)
        return _without_shading(power)


def middle(power: Values) -> Values:
    """The mean power at middle frequencies, of `(..., rings)`."""
    return power @ MIDDLE


def ring_means() -> Values:
    """`(frequencies, rings)`: the matrix that averages a patch's energies over each ring.

    Shading and most edges lie on the two axes, where noise is no stronger, so those are left out.
    """
    members = (_RINGS * (np.indices((SIDE, SIDE)).min(0) > 0)).reshape(-1, 1) == np.arange(1, 8)
    return members / members.sum(0)


_RINGS = np.digitize(np.hypot(*np.indices((SIDE, SIDE))), RING_EDGES)
RING_SHARES = np.bincount(_RINGS.clip(1).ravel())[1:] / SIDE**2


def _envelope(level: Values, brightness: Values, knots: Values) -> Values:
    """A low quantile of the patches' log amplitudes near each knot."""
    order = np.argsort(level)
    level, spacing = level[order], knots[1] - knots[0] + 1e-30
    nearness = (1 - np.abs(brightness[order] - knots[:, None]) / spacing).clip(0)
    ranks = np.cumsum(nearness + _FEW / len(level), 1)
    envelope = np.array([np.interp(_QUANTILE * rank[-1], rank, level) for rank in ranks])
    # A brightness that occurs only at edges would pass them off as noise.
    return np.minimum(envelope, np.quantile(level, 0.4) + 0.25)


def _without_shading(power: Values) -> Values:
    """Shading fills the coarsest rings, where noise levels off, or in chrominance rises slowly."""
    rises = np.array([1.5, 4.0, 4.0])[: len(power)]
    for ring in (1, 0):
        power[:, ring] = np.minimum(power[:, ring], rises * power[:, ring + 1])
    return power
