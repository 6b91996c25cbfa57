"""The reliability of an estimated kernel: likelihood ratios in each quarter of the frame."""

import torch
from torch import Tensor

from torchtv import psf
from torchtv.blind import parametric, taps
from torchtv.blind.likelihood import Periodogram
from torchtv.blind.regions import View

_LEAST_SIDE, _SIDE = 64, 512  # of a frame that has quarters; of a quarter's window
_WIDTHS, _LENS_RATIO = (
    (0.01, 0.3, 0.45, 0.6, 0.8, 1.0, 1.25, 1.8, 2.6),
    1.25,
)  # relative to the kernel's
_RADII = tuple(2 * 1.15**k for k in range(14))
_TOLERANCE, _LEAST_OVERFIT = 0.03, 0.004  # in mean log-likelihood


def reliability(view: View, kernel: Tensor, name: str) -> float:
    """From 0 to 1: the quarters' evidence for the kernel, against that for other blurs.

    A kernel's spectral zeros are evidence where no Gaussian fits as well. A smooth kernel has none,
    so it is accepted unless a quarter fits another far better. A blank quarter gives no evidence.
    """
    side, width = max(kernel.shape), max(taps.width(kernel), 1.0)
    has_quarters = min(view.grey.shape) >= max(_LEAST_SIDE, 3 * side)
    parts = list(view.quarters(max(_SIDE, 6 * side))) if has_quarters else [view]
    is_smooth = name in ("none", "gaussian")
    gaussians = [psf.gaussian(factor * width) for factor in _WIDTHS]
    least = 0 if name == "none" else 1 / _LENS_RATIO
    alike = torch.tensor(
        [is_smooth and least <= f <= _LENS_RATIO for f in _WIDTHS], device=kernel.device
    )
    support = against = overfit = 0.0
    for part in parts:
        spectrum = Periodogram(part)
        reach = min(part.grey.shape) // 6
        others = [psf.disk(radius) for radius in _RADII if radius < reach]
        others += map(
            parametric.streak, parametric.cepstral_shifts(spectrum, gaussians[3], 2 * reach)
        )
        misfits = spectrum.fit([kernel, *gaussians, *others]).misfit.nan_to_num(0)
        own, smooth, with_zeros = misfits.split([1, len(gaussians), len(others)])
        own = torch.cat([own, smooth[alike]]).amin()
        gain = float(smooth[~alike].amin() - own)
        loss = max(-gain - _TOLERANCE * (1 if is_smooth else 0.1), 0)
        against += max(loss, float(own - with_zeros.amin()) - _TOLERANCE)
        support += _TOLERANCE if is_smooth else max(gain, 0)
        overfit += (name == "shake") * spectrum.overfit(kernel) / len(parts) / 2
    return support / (support + 3 * against + overfit + _LEAST_OVERFIT * (not is_smooth))
