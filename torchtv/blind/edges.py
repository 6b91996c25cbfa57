"""A kernel from the edges that it has blurred.

An image with few non-zero gradients is fitted under the present kernel (Xu, Zheng and Jia 2013),
and the kernel to that image's gradients. The L0 norm favours sharp edges; total variation
costs the same for a ramp as for a step, and would let the kernel collapse to a point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import abs2
from torchtv.blind import taps
from torchtv.blind.regions import View
from torchtv.operators import Gradient
from torchtv.operators.grid import embed, fast_size, grid_fft, grid_ifft
from torchtv.operators.padding import dilate, pad_with_ramps

RIDGE, SMOOTHNESS = 3e-5, 1e-4
"""On the kernel and its gradient, for each pixel. From `scripts/calibrate_blind.py`."""

_PENALTY_GROWTH, _LAST_PENALTY = 2.5, 30.0


class Style(NamedTuple):
    """A way to search. Each fails on other pictures."""

    weight: float = 1.0  # a factor on the L0 weights
    ink: float = 0.0  # the pull of faint pixels to the paper's or the sky's level (Pan et al. 2014)
    pruning: float = 1.0  # a factor on the level under which a tap is noise
    smoothness: float = 1.0  # a factor on SMOOTHNESS
    reach: float = 1.0  # a share of the greatest: a wide kernel can take on the scene's texture


def fit_to_edges(
    view: View, kernel: Tensor, weights: Sequence[float], style: Style, lens_sigma: float = 0.0
) -> Tensor:
    """The kernel after a round for each of the `weights` on the L0 norm of the gradient.

    `lens_sigma` is the Gaussian width that the edges of a sharp picture still have.
    """
    grid = [fast_size(sum(sides)) for sides in zip(view.grey.shape, kernel.shape, strict=True)]
    measured = data = periodic_extension(view.grey - view.grey.median(), grid)
    seen = embed(torch.ones_like(view.valid), (0, 0), grid)
    laplacian = Gradient().spectrum(data, tuple(grid))
    usable = _usable_edges(view, grid, max(kernel.shape) // 2)
    penalty = view.grey.numel() * (RIDGE + style.smoothness * SMOOTHNESS * laplacian)
    for weight in weights:
        blur = taps.transfer(kernel, grid)
        sharp = _sparse_image(data, blur, laplacian, weight, style.ink)
        predicted = grid_ifft(sharp * blur, grid, data)
        data = torch.where(seen, measured, predicted)  # what lies past the frame is unknown
        sharp = sharp * (-(lens_sigma**2) / 2 * laplacian).exp()
        if usable is None:
            gram, target = abs2(sharp) * laplacian, sharp.conj() * grid_fft(data, grid) * laplacian
        else:
            edges = grid_fft(usable * differences(grid_ifft(sharp, grid, data)), grid)
            misfit = data - grid_ifft(sharp * blur, grid, data)
            gram = abs2(edges).sum(0)
            target = gram * blur + (edges.conj() * grid_fft(differences(misfit), grid)).sum(0)
        kernel = taps.pruned(
            taps.least_squares(gram + penalty, target, grid, kernel), style.pruning
        )
    return kernel


def _sparse_image(
    data: Tensor, blur: Tensor, laplacian: Tensor, weight: float, ink: float
) -> Tensor:
    """The spectrum of u for ‖blur ∗ u − data‖² + weight · ‖∇u‖₀, by half-quadratic splitting."""
    grid = data.shape
    gain, rhs = abs2(blur), blur.conj() * grid_fft(data, grid)
    image, penalty, stiffness = data, 2 * weight, laplacian + ink
    while True:
        edges = differences(image)
        down, across = edges * (edges.square().sum(0) > weight / penalty)
        divergence = down.roll(1, 0).sub_(down).add_(across.roll(1, 1)).sub_(across)
        if ink:
            divergence.add_(image * (image.square() > weight / penalty), alpha=ink)
        spectrum = grid_fft(divergence, grid).mul_(penalty).add_(rhs)
        spectrum *= gain.add(stiffness, alpha=penalty).reciprocal_()
        if (penalty := penalty * _PENALTY_GROWTH) >= _LAST_PENALTY:
            return spectrum
        image = grid_ifft(spectrum, grid, data)


def differences(image: Tensor) -> Tensor:
    """The gradient of a periodic image."""
    return torch.stack([image.roll(-1, 0), image.roll(-1, 1)]).sub_(image)


def periodic_extension(image: Tensor, grid: Sequence[int]) -> Tensor:
    return pad_with_ramps(image, [(0, n - own) for n, own in zip(grid, image.shape, strict=True)])


def _usable_edges(view: View, grid: Sequence[int], reach: int) -> Tensor | None:
    """Where edges reach no invalid sample, if there are such samples and that leaves enough."""
    if view.valid.all():
        return None
    invalid = embed(~view.valid, (0, 0), grid)
    near = dilate(invalid, reach)
    return ~(near if near.float().mean() < 0.5 else dilate(invalid))
