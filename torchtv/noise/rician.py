"""The noise of magnitude images, which is weaker where it has a floor: in the dark."""

import torch
from torch import Tensor

from torchtv._base.tensors import per_image, tiny
from torchtv.functionals.rician import FLOOR, signal_of
from torchtv.noise.levels import estimate_sigma
from torchtv.noise.local import local_mean

_RAYLEIGH = (2 - FLOOR**2) ** 0.5  # the deviation of noise's magnitude, over sigma
_REACH = {1: 24, 2: 3, 3: 2}  # of the windows, which then hold fifty samples or more
_DARKEST, _ALIKE = 0.05, 1.5  # the share of windows that must be background, and their spread
_SCATTER = 0.025  # how far their scatter may fall short of that of noise alone
_ROUNDS, _MOST_LEVELS = 3, 100_000


def stabilised(images: Tensor, sigma: Tensor) -> Tensor:
    """`(B, C, *size)` magnitudes whose noise is raised in the dark, to be sigma everywhere."""
    mean, sigma = local_mean(images, _REACH[images.ndim - 2]), per_image(sigma, images)
    signal = (signal_of(mean, sigma) / sigma.clamp_min(tiny(sigma))).clamp_min(0)
    variance = 1 - (1 - _RAYLEIGH**2) / (1 + signal.square() / 2 + signal**4 / 16).pow(0.85)
    return mean + (images - mean) * variance.rsqrt()


@torch.no_grad()
def rician_sigma(images: Tensor, valid: Tensor | None = None) -> Tensor:
    """The deviation of the real or the imaginary part's noise, for each image."""
    known = torch.ones_like(images, dtype=torch.bool) if valid is None else valid.expand_as(images)
    return torch.cat([_sigma(*pair) for pair in zip(images.split(1), known.split(1), strict=True)])


def _sigma(image: Tensor, known: Tensor) -> Tensor:
    if (floor := _floor(image, known)) is not None:
        return floor[None] / FLOOR
    # From above, since a level that is too low would take the floor for signal, and stay there.
    sigma = estimate_sigma(image, image.ndim - 2, known) / _RAYLEIGH
    for _ in range(_ROUNDS):
        sigma = estimate_sigma(stabilised(image, sigma), image.ndim - 2, known)
    return sigma


def _floor(image: Tensor, known: Tensor) -> Tensor | None:
    """The mean of the darkest part, if that scatters as noise alone does.

    It tells the level more surely than differences of pixels, which interpolation weakens.
    """
    reach = _REACH[image.ndim - 2]
    mean = local_mean(image, reach)
    # Zeros are a mask or a border, but for a few that rounding makes.
    is_whole = local_mean((known & (image > 0)).to(image.dtype), reach) > 0.85
    if not (count := int(is_whole.sum())):
        return None
    levels = mean[is_whole][:: count // _MOST_LEVELS + 1]
    darkest = levels.sort().values[int(_DARKEST * len(levels))]
    level = levels[levels < _ALIKE * darkest].median()
    # By the wider surroundings, which keep clear of edges and hardly depend on the sample itself.
    around = local_mean(mean, reach)
    is_dark = is_whole & known & (around < _ALIKE**0.5 * level)
    # Pixels this far apart share no noise, and their difference holds little signal.
    differences = (image - image.roll(reach, -1))[is_dark & is_dark.roll(reach, -1)]
    if len(differences) < max(_DARKEST * count, 100):
        return None
    floor = image[is_dark].mean()
    scatter = (differences / floor).square().mean().div(2).sqrt() * FLOOR / _RAYLEIGH
    return floor if -_SCATTER - 2 / len(differences) ** 0.5 < scatter - 1 < 0.15 else None
