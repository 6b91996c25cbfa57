"""Parts of an image that are far quieter than the noise of the rest: margins, captions, padding.

The noise is read in the quietest patches, so it would be read in these. They are told from a clean
picture's sky by what the rest looks like: a common floor of noise, and not texture.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtv._base.tensors import per_channel
from torchtv.noise.local import local_mean
from torchtv.noise.patches import Spectra, cut_patches

_PATCHES = 400
_LEAST_SHARE, _LEAST_PATCHES = 0.04, 16
_GAP = 3.5  # between the two parts' amplitudes
_RAGGED = 1.45  # the median amplitude over its lowest tenth; white noise has 1.25
_WHITE = 1.25  # first differences over second ones, each scaled to white noise's deviation
_BLUE = 2.0  # the finest frequencies' power over the coarse ones': a pattern, and no noise
_LEAST_RATIO = 0.02


@dataclass(frozen=True)
class Margins:
    """How each channel of `(B, C, *size)` images divides into a quiet part and a noisy one.

    Attributes:
        limit: `(B, C)`: the amplitude that divides them; 0 if there is no quiet part.
        ratio: `(B, C)`: the quiet part's amplitude over the noisy one's.
    """

    limit: Tensor
    ratio: Tensor

    def where(self, images: Tensor) -> Tensor:
        """True in the quiet part."""
        bends = _bends(images).abs()
        bends = torch.cat([bends[..., :1], bends, bends[..., -1:]], -1)
        return local_mean(bends, 2 if images.ndim > 3 else 12) < per_channel(self.limit, images)

    def amplitude(self, images: Tensor) -> Tensor:
        """The noise's amplitude at each sample, relative to the noisy part's."""
        return torch.where(self.where(images), per_channel(self.ratio, images), 1)


def find_margins(images: Tensor, valid: Tensor | None) -> Margins | None:
    """The margins of real images, if any has some."""
    patches, shape = cut_patches(images.flatten(0, 1), most=_PATCHES)
    if patches.shape[1] < _LEAST_PATCHES or shape[-1] < 4 or images.shape[-1] < 4:
        return None
    lines = patches.unflatten(2, (-1, shape[-1]))
    # Medians, since an edge must not make a patch count as noisy.
    fine = _bends(lines).abs_().flatten(2).median(2).values
    if valid is not None:
        whole = cut_patches(valid.expand(images.shape).flatten(0, 1), most=_PATCHES)[0].all(2)
        fine = fine.where(whole, torch.nan)
    found = np.zeros((len(patches), 2))  # constant patches are no margin: every fit skips them
    for row, own in enumerate(fine.numpy(force=True)):
        if (split := _split(own[own > 0])) is not None and _is_margin(lines[row], own, split):
            found[row] = split
    if not found.any():
        return None
    return Margins(*images.new_tensor(found).unflatten(0, images.shape[:2]).unbind(2))


def _split(amplitudes: np.ndarray) -> tuple[float, float] | None:
    """The limit and the ratio, if there is a quiet group of patches and one with a sharp floor."""
    if len(amplitudes) < _LEAST_PATCHES:
        return None
    ranked = np.sort(amplitudes)
    step = max(round(_LEAST_SHARE * len(ranked)), 2)
    if ranked[-3 * step] <= _GAP * ranked[step]:
        return None
    # Some patches straddle the two parts, so a gap is sought across several ranks.
    jumps = ranked[3 * step : -2 * step] / (ranked[step : -4 * step] + 1e-6 * ranked[-1])
    if (jumps <= _GAP).all():
        return None
    last = step + int(np.flatnonzero(jumps > _GAP)[-1])
    loud = ranked[ranked > ranked[last + 2 * step] / 2]
    lowest, median = np.quantile(loud, [0.1, 0.5])
    if median > _RAGGED * lowest:
        return None
    ratio = max(float(np.median(ranked[: last + 1]) / median), _LEAST_RATIO)
    return float(median * max(np.sqrt(ratio), 0.25)), ratio


def _is_margin(lines: Tensor, amplitudes: np.ndarray, split: tuple[float, float]) -> bool:
    """Whether the loud patches look like white noise, or the quiet ones hold no picture."""
    values, limit = lines.numpy(force=True), split[0]
    loud, quiet = amplitudes > limit, amplitudes <= limit
    slopes = np.median(np.abs(np.diff(values[loud])), (1, 2)) / np.sqrt(2)
    means = values[quiet].mean((1, 2))
    is_white = np.median(slopes / amplitudes[loud]) < _WHITE
    coarse, fine = Spectra.of(
        lines.flatten(1)[torch.from_numpy(loud)][None].float(), lines.shape[1:]
    ).bands()
    if fine.median() > _BLUE * coarse.median():
        return False
    return bool(is_white or np.median(np.abs(means - np.median(means))) < limit / 4)


def _bends(values: Tensor) -> Tensor:
    """Second differences along the rows, with white noise's own deviation."""
    return values.diff(2).div_(6**0.5)
