"""Camera shake: a free-form kernel, found from coarse to fine, whose support grows as it needs."""

import math
from typing import NamedTuple

from torch import Tensor

from torchtv._base.tensors import abs2
from torchtv.blind import taps
from torchtv.blind.edges import fit_to_edges
from torchtv.blind.likelihood import Periodogram
from torchtv.blind.phase import Phase, phase_of
from torchtv.blind.regions import View
from torchtv.operators.padding import dilate
from torchtv.psf import gaussian

# These are from `scripts/calibrate_blind.py`.
FIRST_WEIGHT, LAST_WEIGHT = 0.03, 1.2e-3  # on the count of gradients
SOFTNESS = 0.5  # a lens's own blur, in pixels, which is left in the picture
LOYALTY = 1.0  # how firmly the spectrum's fit is held to the edges' kernel
LEAD_WORTH = 0.1  # a lead over the half turn, as a likelihood

_RATIO, _FIRST_REACH, _MARGIN, _DECAY = math.sqrt(2), 3.5, 3, 0.5
_COARSE_ROUNDS, _FINE_ROUNDS, _CHECKED_LEVELS = 10, 6, 3
_LEAST_SIDE, _MOST_SIDE, _KERNELS_ACROSS = 320, 720, 10
_CROWDED, _NARROWER, _TRIES = 0.15, 0.6, 3  # of the taps within reach; of the reach
_WEAK, _DOUBTFUL = 0.05, 0.05  # a gain in likelihood over the Gaussian; a phase's doubt
_KEENER = 0.3  # on the weights, to show a search more edges; 0.15 and 0.6 score about the same
_RESTART_LEVEL = 2


class _Candidate(NamedTuple):
    kernel: Tensor
    misfit: float
    phase: Phase

    @property
    def is_doubtful(self) -> bool:
        return self.phase.doubt > _DOUBTFUL


def fit_shake(
    view: View, place: tuple[float, float], reach: int, spectrum: Periodogram, smooth: Tensor
) -> Tensor:
    """The kernel around `place`, with taps up to `reach` pixels from its centre.

    A search can fail in three ways, and then competes with others on the `spectrum` and the edges.
    A kernel with room to spare can take on the scene's texture and fill that room, so it is given
    less. One that hardly beats the `smooth` kernel may have seen too few edges, so it is shown
    more. One that does no better than its half turn may be back to front, so that is tried too.
    """
    edges = view.around(place, _MOST_SIDE)
    tried: list[_Candidate] = []

    def search(factor: float = 1.0, start: Tensor | None = None) -> _Candidate:
        """The best so far, after one more search."""
        kernel = _coarse_to_fine(view, place, reach, factor, start)
        misfit = float(spectrum.fit([kernel]).misfit.nan_to_num(math.inf))
        tried.append(
            _Candidate(kernel, misfit + 2 * spectrum.chance(kernel), phase_of(edges, kernel))
        )
        return min(tried, key=lambda found: found.misfit - LEAD_WORTH * found.phase.lead)

    best = search()
    while len(tried) < _TRIES and _is_crowded(tried[-1].kernel, reach):
        reach = round(_NARROWER * reach)
        best = search()
    if len(tried) == 1:
        if best.is_doubtful or best.misfit > float(spectrum.fit([smooth]).misfit) - _WEAK:
            best = search(_KEENER)
        if best.is_doubtful:
            best = search(_KEENER**2)
    if best.is_doubtful:
        reach = max(reach, max(best.kernel.shape) // 2)
        best = search(start=best.kernel.flip(0, 1))
    return best.kernel


def _is_crowded(kernel: Tensor, reach: int) -> bool:
    return reach >= 2 * _FIRST_REACH and int((kernel > 0).sum()) > _CROWDED * (2 * reach + 1) ** 2


def _coarse_to_fine(
    view: View,
    place: tuple[float, float],
    reach: int,
    factor: float = 1.0,
    start: Tensor | None = None,
) -> Tensor:
    """From a blob at the coarsest level, or from a full-size `start` at one of the last levels."""
    count = max(math.ceil(math.log(reach / _FIRST_REACH, _RATIO)), 0)
    first = count if start is None else min(count, _RESTART_LEVEL)
    weight, last = factor * FIRST_WEIGHT * _DECAY ** (count - first), factor * LAST_WEIGHT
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
        kernel, weight = fit_to_edges(part, kernel, weights), weight * _DECAY
        if 0 < level <= _CHECKED_LEVELS:
            kernel = taps.pruned(_fit_to_spectrum(part, kernel, LOYALTY / 3, 5))
    assert kernel is not None
    kernel = fit_to_edges(part, kernel, [last] * 2, SOFTNESS)
    return taps.trimmed(taps.pruned(_fit_to_spectrum(part, kernel, LOYALTY, 8), 0.5))


def _fit_to_spectrum(view: View, kernel: Tensor, loyalty: float, rounds: int) -> Tensor:
    """Move the kernel's dips onto the spectrum's. Edges tell its shape, but place them roughly."""
    spectrum = Periodogram(view)
    grid, allowed = spectrum.grid, dilate(kernel > 0)
    first, hold = taps.transfer(kernel, grid), loyalty * spectrum.laplacian.sqrt()
    for index in range(rounds):
        if index % 5 == 0:
            scene, noise = spectrum.model(kernel, flexible=True)
        blur = taps.transfer(kernel, grid)
        expected = abs2(blur) * scene + noise
        ratio = scene / expected
        ratio[0, 0] = 0
        curvature = 2 * abs2(blur) * ratio.square() + 0.3 * ratio
        descent = blur * ratio * ((spectrum.power / expected).clamp_max(8) - 1)
        target = descent + curvature * blur + hold * first
        kernel = taps.least_squares(curvature + hold, target, grid, kernel.where(allowed, -1))
    return kernel
