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
FIRST_WEIGHT, LAST_WEIGHT = 0.03, 1.2e-3  # on the L0 norm of the gradient
LENS_SIGMA = 0.5  # a lens's own blur, in pixels, which is left in the picture
PROXIMAL_WEIGHT = 1.0  # keeps the fit to the spectrum near the kernel that the edges gave
SPARSITY_WEIGHT = 0.1  # of the sparsity margin in a candidate's score, beside its misfit

_RATIO, _FIRST_REACH, _MARGIN, _DECAY = math.sqrt(2), 3.5, 3, 0.5
_COARSE_ROUNDS, _FINE_ROUNDS, _CHECKED_LEVELS = 10, 6, 3
_LEAST_SIDE, _MOST_SIDE, _KERNELS_ACROSS = 320, 720, 10
_MOST_DENSITY, _SUPPORT_SHRINK, _TRIES = 0.15, 0.6, 3  # of non-zero taps; of the support's radius
_LEAST_GAIN, _MOST_AMBIGUITY = 0.05, 0.05  # in log-likelihood over the Gaussian; of the flip
_RESTART_FACTOR = 0.3  # on the L0 weights, to keep more edges; 0.15 and 0.6 score about the same
_RESTART_LEVEL = 2


class _Candidate(NamedTuple):
    kernel: Tensor
    misfit: float
    phase: Phase

    @property
    def is_ambiguous(self) -> bool:
        return self.phase.ambiguity > _MOST_AMBIGUITY


def fit_shake(
    view: View, place: tuple[float, float], reach: int, spectrum: Periodogram, smooth: Tensor
) -> Tensor:
    """The kernel around `place`, with taps up to `reach` pixels from its centre.

    A search is restarted in three cases, and the candidate of the best score wins. A kernel that
    fills its support has absorbed the scene's texture, so the support shrinks. One that hardly
    beats the `smooth` kernel may have had too few edges, so the L0 weights fall. One that leaves
    edges no sparser than its flip does may be the wrong way round, so the flip is tried as a start.
    """
    edges = view.around(place, _MOST_SIDE)
    tried: list[_Candidate] = []

    def search(factor: float = 1.0, start: Tensor | None = None) -> _Candidate:
        """The best so far, after one more search."""
        kernel = _coarse_to_fine(view, place, reach, factor, start)
        misfit = float(spectrum.fit([kernel]).misfit.nan_to_num(math.inf))
        tried.append(
            _Candidate(kernel, misfit + 2 * spectrum.overfit(kernel), phase_of(edges, kernel))
        )
        return min(tried, key=lambda found: found.misfit - SPARSITY_WEIGHT * found.phase.margin)

    best = search()
    while len(tried) < _TRIES and _is_dense(tried[-1].kernel, reach):
        reach = round(_SUPPORT_SHRINK * reach)
        best = search()
    if len(tried) == 1:
        if best.is_ambiguous or best.misfit > float(spectrum.fit([smooth]).misfit) - _LEAST_GAIN:
            best = search(_RESTART_FACTOR)
        if best.is_ambiguous:
            best = search(_RESTART_FACTOR**2)
    if best.is_ambiguous:
        reach = max(reach, max(best.kernel.shape) // 2)
        best = search(start=best.kernel.flip(0, 1))
    return best.kernel


def _is_dense(kernel: Tensor, reach: int) -> bool:
    density = int((kernel > 0).sum()) / (2 * reach + 1) ** 2
    return reach >= 2 * _FIRST_REACH and density > _MOST_DENSITY


def _coarse_to_fine(
    view: View,
    place: tuple[float, float],
    reach: int,
    factor: float = 1.0,
    start: Tensor | None = None,
) -> Tensor:
    """From a Gaussian at the coarsest level, or from a full-size `start` at a fine one."""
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
            kernel = taps.pruned(_fit_to_spectrum(part, kernel, PROXIMAL_WEIGHT / 3, 5))
    assert kernel is not None
    kernel = fit_to_edges(part, kernel, [last] * 2, LENS_SIGMA)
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
