"""Camera shake: a free-form kernel, found from coarse to fine, whose support grows as it needs."""

import math

from torch import Tensor

from torchtv._base.tensors import abs2
from torchtv.blind import taps
from torchtv.blind.edges import Style, fit_to_edges
from torchtv.blind.likelihood import Periodogram
from torchtv.blind.regions import Place, View
from torchtv.operators.padding import dilate
from torchtv.psf import gaussian

# These are from `scripts/calibrate_blind.py`.
FIRST_WEIGHT, LAST_WEIGHT = 0.03, 1.2e-3  # on the L0 norm of the gradient
LENS_SIGMA = 0.5  # a lens's own blur, in pixels, which is left in the picture
PROXIMAL_WEIGHT = 1.0  # keeps the fit to the spectrum near the kernel that the edges gave

_RATIO, _FIRST_REACH, _MARGIN, _DECAY = math.sqrt(2), 3.5, 3, 0.5
_COARSE_ROUNDS, _FINE_ROUNDS, _CHECKED_LEVELS = 10, 6, 3
_LEAST_SIDE, _MOST_SIDE, _KERNELS_ACROSS = 320, 720, 10
_RESTART_LEVEL = 2


def fit_shake(
    view: View, place: Place, reach: int, style: Style, start: Tensor | None = None
) -> Tensor:
    """The kernel around `place`, with taps up to `reach` pixels from its centre.

    It grows from a Gaussian at the coarsest level, or from a full-size `start` at a fine one.
    """
    reach = math.ceil(style.reach * reach)
    count = max(math.ceil(math.log(reach / _FIRST_REACH, _RATIO)), 0)
    first = count if start is None else min(count, _RESTART_LEVEL)
    weight, last = (
        style.weight * FIRST_WEIGHT * _DECAY ** (count - first),
        style.weight * LAST_WEIGHT,
    )
    kernel = start
    for level in range(first, -1, -1):
        scale = _RATIO**-level
        most = math.ceil(reach * scale)
        if kernel is None:
            kernel = gaussian(0.6, 2 * most + 1).to(view.grey)
        else:
            kernel = taps.rescaled(
                kernel, _RATIO if level < first else scale, _MARGIN, (most, most)
            )
        side = min(max(_KERNELS_ACROSS * max(kernel.shape), _LEAST_SIDE), _MOST_SIDE)
        whole = view.around(place, round(side / scale)).normalised()
        part = whole.reduced(scale)
        rounds = _FINE_ROUNDS if level < 2 else _COARSE_ROUNDS
        weights = [max(weight * _DECAY ** (k / rounds), last) for k in range(rounds)]
        kernel, weight = fit_to_edges(part, kernel, weights, style), weight * _DECAY
        if 0 < level <= _CHECKED_LEVELS:
            kernel = taps.pruned(
                _fit_to_spectrum(part, kernel, PROXIMAL_WEIGHT / 3, 5), style.pruning
            )
    assert kernel is not None
    kernel = fit_to_edges(part, kernel, [last] * 2, style, LENS_SIGMA)
    return taps.trimmed(taps.pruned(_fit_to_spectrum(part, kernel, PROXIMAL_WEIGHT, 8), 0.5))


def _fit_to_spectrum(view: View, kernel: Tensor, weight: float, rounds: int) -> Tensor:
    """Refine the kernel by Whittle's likelihood: edges place its spectral zeros only roughly."""
    spectrum = Periodogram(view)
    grid, allowed = spectrum.grid, dilate(kernel > 0)
    first, proximal = taps.transfer(kernel, grid), weight * spectrum.laplacian.sqrt()
    for index in range(rounds):
        if index % 5 == 0:
            scene, noise = spectrum.model(kernel, flexible=True)
        blur = taps.transfer(kernel, grid)
        expected = abs2(blur) * scene + noise
        ratio = scene / expected
        ratio[0, 0] = 0
        curvature = 2 * abs2(blur) * ratio.square() + 0.3 * ratio
        descent = blur * ratio * ((spectrum.power / expected).clamp_max(8) - 1)
        target = descent + curvature * blur + proximal * first
        kernel = taps.least_squares(curvature + proximal, target, grid, kernel.where(allowed, -1))
    return kernel
