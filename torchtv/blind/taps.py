"""Work on a free-form kernel: an `(h, w)` tensor of odd sides that sums to one."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import conv2d, max_pool2d

from torchtv._base.tensors import tiny
from torchtv.operators.grid import embed, fast_size, grid_fft, grid_ifft, window
from torchtv.psf import gaussian

TAP_THRESHOLD = 0.04
"""The share of the peak under which a tap is noise. From `scripts/calibrate_blind.py`."""

_BRIGHT, _GROWTH, _TAIL, _STEPS = 0.2, 14, 0.004, 40
_SMOOTHING = gaussian(0.7, 3)[None, None]
_MOST_DIRECT_TAPS = 800  # up to this, a matrix is quicker than a pair of FFTs


def transfer(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    """The half spectrum on the `grid`, with the centre at its origin. What does not fit is cut."""
    if any(side > length for side, length in zip(kernel.shape[-2:], grid, strict=True)):
        kernel = within(kernel, (min(grid) - 1) // 2)
    centre = [-(side // 2) for side in kernel.shape[-2:]]
    return grid_fft(embed(kernel, (0, 0), grid).roll(centre, (-2, -1)), grid)


def least_squares(gram: Tensor, target: Tensor, grid: Sequence[int], start: Tensor) -> Tensor:
    """The non-negative kernel K of least Σ gram |K|² − 2 Re(target K̄), by projected Nesterov steps.

    Both are half spectra on `grid`. Taps at which `start` is negative stay zero.
    """
    shape = start.shape

    def lags(spectrum: Tensor, reach: list[int]) -> Tensor:
        values = grid_ifft(spectrum + 0j, grid, start).roll(reach, (0, 1))
        return window(values, (0, 0), [2 * r + 1 for r in reach])

    # Only the lags between two taps matter, so a grid twice the kernel's size is exact.
    correlation = lags(gram, [side - 1 for side in shape])
    small = [fast_size(side) for side in correlation.shape]
    curvature = transfer(correlation, small).real
    step = 1 / curvature.amax().clamp_min(tiny(start))
    rhs = (step * lags(target, [side // 2 for side in shape])).masked_fill(start < 0, -math.inf)
    descend = _descent(step * correlation, 1 - step * curvature, small, rhs.flatten())
    taps = ahead = start.relu().flatten()
    for index in range(_STEPS):
        moved = descend(ahead).relu_()
        ahead, taps = moved.lerp(taps, -index / (index + 3)), moved
    return normalised(torch.where(taps.sum() > 0, taps.view(shape), start.relu()))


def _descent(
    correlation: Tensor, kept: Tensor, grid: list[int], rhs: Tensor
) -> Callable[[Tensor], Tensor]:
    """taps − correlation ∗ taps + rhs, on flat taps; `kept` is the transform of that filter."""
    rows, columns = ((side + 1) // 2 for side in correlation.shape)
    if len(rhs) <= _MOST_DIRECT_TAPS:
        matrix = correlation.unfold(0, rows, 1).unfold(1, columns, 1).flip(2, 3)
        matrix = matrix.reshape(len(rhs), -1).neg_()
        matrix.diagonal().add_(1)
        return partial(torch.addmv, rhs, matrix)

    def by_transform(taps: Tensor) -> Tensor:
        moved = grid_ifft(grid_fft(taps.view(rows, columns), grid) * kept, grid, taps)
        return moved[:rows, :columns].flatten() + rhs

    return by_transform


def pruned(kernel: Tensor, share: float = 1.0) -> Tensor:
    """Hysteresis thresholding: the taps over the threshold that connect to a bright one."""
    level = conv2d(kernel[None], _SMOOTHING.to(kernel), padding=1)[0]
    level = level / level.amax()
    return normalised(kernel * connected(level > _BRIGHT, level > share * TAP_THRESHOLD, _GROWTH))


def sharpened(kernel: Tensor) -> Tensor:
    """Less the lens's own blur: to undo that too would mostly amplify the kernel's errors."""
    softer = conv2d(kernel[None], gaussian(0.5, 3).to(kernel)[None, None], padding=1)[0]
    return normalised(softer.lerp(kernel, 2.5).relu())


def connected(seeds: Tensor, allowed: Tensor, steps: int) -> Tensor:
    """The allowed places that so many steps reach from the seeds."""
    reached = seeds[None].float()
    for _ in range(steps):
        reached = max_pool2d(reached, 3, 1, 1) * allowed
    return reached[0] > 0


def rescaled(kernel: Tensor, factor: float, margin: int, most: Sequence[int]) -> Tensor:
    """Scaled about its centre of mass, with `margin` spare taps, reaching at most `most`."""
    matrices = []
    for axis, limit in enumerate(most):
        mass, places = kernel.sum(1 - axis), _from_centre(kernel, axis)
        inner = (mass.cumsum(0) > _TAIL) & (mass.flip(0).cumsum(0).flip(0) > _TAIL)
        reach = min(limit, math.ceil(factor * float((places * inner).abs().amax())) + margin)
        wanted = torch.arange(-reach, reach + 1, device=kernel.device) / factor
        matrices.append((1 - min(factor, 1) * (wanted[:, None] - places).abs()).relu())
    return normalised(matrices[0] @ kernel @ matrices[1].T)


def trimmed(kernel: Tensor) -> Tensor:
    """The least kernel that holds the same taps, centred to a whole pixel so as not to blur."""
    for axis in (0, 1):
        places = _from_centre(kernel, axis).round()
        reach = int((places * (kernel.sum(1 - axis) > 0)).abs().amax())
        wanted = torch.arange(-reach, reach + 1, device=kernel.device)
        choice = (wanted[:, None] == places[0] + torch.arange(len(places)).to(places)).to(kernel)
        kernel = (choice @ kernel.movedim(axis, 0)).movedim(0, axis)
    return normalised(kernel.contiguous())


def within(kernel: Tensor, reach: int) -> Tensor:
    """Without the taps that lie further from its centre."""
    sides = [min(side, 2 * reach + 1) for side in kernel.shape]
    corner = [(whole - side) // 2 for whole, side in zip(kernel.shape, sides, strict=True)]
    return normalised(window(kernel, corner, sides))


def stacked(kernels: Sequence[Tensor]) -> Tensor:
    """Padded about their centres to one size."""
    sides = [max(kernel.shape[axis] for kernel in kernels) for axis in (0, 1)]
    corners = [[(n - own) // 2 for n, own in zip(sides, k.shape, strict=True)] for k in kernels]
    return torch.stack([embed(k, at, sides) for k, at in zip(kernels, corners, strict=True)])


def covariance(kernel: Tensor) -> Tensor:
    places = torch.cartesian_prod(_from_centre(kernel, 0), _from_centre(kernel, 1))
    return places.T @ (places * kernel.reshape(-1, 1))


def width(kernel: Tensor) -> float:
    """The standard deviation, in the mean over the two axes."""
    return math.sqrt(float(covariance(kernel).trace()) / 2)


def normalised(kernel: Tensor) -> Tensor:
    return kernel / kernel.sum()


def _from_centre(kernel: Tensor, axis: int) -> Tensor:
    places = torch.arange(kernel.shape[axis], device=kernel.device).to(kernel)
    return places - (places * kernel.sum(1 - axis)).sum()
