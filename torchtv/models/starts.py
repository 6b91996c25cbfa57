"""Starting images: quick linear guesses that the solvers and the learned priors refine."""

import torch
from torch import Tensor
from torch.nn import functional

from torchtv._base.tensors import take
from torchtv.operators.grid import window
from torchtv.operators.mosaic import Mosaic
from torchtv.operators.padding import pad


def fill_holes(image: Tensor, known: Tensor) -> Tensor:
    """Fill what is not `known` in `(B, C, *size)` from ever coarser means of what is.

    It costs a few passes whatever the size of the holes.
    """
    mass = known.to(image.real.dtype).expand(image.shape)
    # Measured from the least known sample, a constant is filled exactly.
    least = torch.where(known, image.abs(), torch.inf).flatten(2).argmin(2, keepdim=True)
    base = take(torch.where(known, image, 0).flatten(2), 2, least).detach()
    base = base.reshape(*image.shape[:2], *[1] * (image.ndim - 2))
    return torch.where(known, image, base + _push_pull(torch.where(known, image - base, 0), mass))


def _push_pull(total: Tensor, mass: Tensor) -> Tensor:
    if total.is_complex():
        return torch.complex(_push_pull(total.real, mass), _push_pull(total.imag, mass))
    size = total.shape[2:]
    if max(size) == 1:
        return total / torch.where(mass > 0, mass, 1)
    coarse = _push_pull(_halve(total), _halve(mass))
    mode = ("linear", "bilinear", "trilinear")[len(size) - 1]
    guess = functional.interpolate(coarse, scale_factor=2, mode=mode)
    guess = window(guess, [0] * len(size), size)
    return (total + (1 - mass).clamp_min(0) * guess) / mass.clamp_min(1)


def _halve(x: Tensor) -> Tensor:
    """Sum blocks of two on each axis."""
    x = pad(x, [(0, size % 2) for size in x.shape[2:]], "zero")
    for axis in range(2, x.ndim):
        even, odd = x.unflatten(axis, (-1, 2)).unbind(axis + 1)
        x = even + odd
    return x


def interpolate_mosaic(mosaic: Tensor, operator: Mosaic) -> Tensor:
    """A full-colour guess `(B, C, H, W)` from `(B, 1, H, W)`; a flat colour comes out exact."""
    filters = operator.filters(mosaic)
    if operator.is_bayer and min(mosaic.shape[-2:]) > 2:
        return _malvar(mosaic, filters)
    return _local_least_squares(mosaic, filters, operator.sensitivities.shape[1:])


def _malvar(mosaic: Tensor, filters: Tensor) -> Tensor:
    """Malvar, He and Cutler (2004): bilinear, corrected by the recorded channel's curvature."""
    padded = functional.pad(mosaic, (2, 2, 2, 2), mode="reflect")  # this mirror keeps the phase

    def pair(down: int, right: int) -> Tensor:
        ahead = window(padded, (2 + down, 2 + right), mosaic.shape[-2:])
        return ahead + window(padded, (2 - down, 2 - right), mosaic.shape[-2:])

    row, column, corners = pair(0, 1), pair(1, 0), pair(1, 1) + pair(1, -1)
    far_row, far_column = pair(0, 2), pair(2, 0)
    far, centre = far_row + far_column, 5 * mosaic - corners
    cross = (4 * mosaic + 2 * (row + column) - far) / 8
    diagonal = (6 * mosaic + 2 * corners - 1.5 * far) / 8
    along_row = (centre + 4 * row - far_row + 0.5 * far_column) / 8
    along_column = (centre + 4 * column - far_column + 0.5 * far_row) / 8

    red, green, blue = filters > 0
    planes = []
    for own, opposite in ((red, blue), (blue, red)):
        at_green = torch.where(own.any(-1, keepdim=True), along_row, along_column)
        planes.append(torch.where(own, mosaic, torch.where(opposite, diagonal, at_green)))
    return torch.cat([planes[0], torch.where(green, mosaic, cross), planes[1]], 1)


def _local_least_squares(mosaic: Tensor, filters: Tensor, period: torch.Size) -> Tensor:
    """The colour that best explains each neighbourhood, then corrected to fit its own pixel."""
    reach, response = [max(1, size // 2) for size in period], filters.sum(0)
    grey = _tent_sum(mosaic, reach) / _nonzero(_tent_sum(response, reach))
    around_grey = _tent_sum(filters * mosaic, reach) - grey * _tent_sum(filters * response, reach)
    # The normal matrices repeat with the pattern, but for the border: invert a small sample.
    rows, columns = (
        _representatives(*sizes, mosaic) for sizes in zip(mosaic.shape[2:], period, strict=True)
    )
    sample = filters[:, : rows[0], : columns[0]]
    normal = _tent_sum(sample[:, None] * sample, reach).permute(2, 3, 0, 1)
    ridge = 1e-6 * normal.amax() * torch.eye(len(filters), dtype=normal.dtype, device=normal.device)
    inverse = torch.linalg.inv(normal + ridge).permute(2, 3, 0, 1)  # an unseen colour stays grey
    planes = [(row[:, rows[1]][:, :, columns[1]] * around_grey).sum(1) for row in inverse]
    colour = grey + torch.stack(planes, 1)
    # Detail is mostly luminance, so the residual goes to every channel alike.
    return colour + (mosaic - (filters * colour).sum(1, keepdim=True)) / _nonzero(response)


def _representatives(size: int, period: int, like: Tensor) -> tuple[int, Tensor]:
    """A short length, and for each index one within it of the same phase and nearness to an end."""
    short, index = min(size, 3 * period + size % period), torch.arange(size, device=like.device)
    inner = torch.where(index < period, index, period + index % period)
    return short, torch.where(index >= size - period, index - size + short, inner)


def _nonzero(divisor: Tensor) -> Tensor:
    return torch.where(divisor > 0, divisor, torch.inf)


def _tent_sum(x: Tensor, reach: list[int]) -> Tensor:
    for axis, radius in zip((-2, -1), reach, strict=True):
        size = x.shape[axis]
        margins = [(radius, radius), (0, 0)] if axis == -2 else [(radius, radius)]
        padded = pad(x, margins, "zero")
        taps = [(radius + 1 - abs(k - radius), k) for k in range(2 * radius + 1)]
        x = sum((tap * padded.narrow(axis, k, size) for tap, k in taps), torch.zeros_like(x))
    return x
