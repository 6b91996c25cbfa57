"""A scene with a closed form, which can be sampled anywhere with no interpolation."""

import torch

from torchtv import simulate


def scene(positions):
    """A ramp, a wave and a soft disk; not periodic."""
    rows, columns = positions.unbind(-1)
    disk = torch.sigmoid(8 - torch.hypot(rows - 14, columns - 17))
    return 0.2 + 0.008 * columns + 0.08 * torch.sin(0.4 * rows + 0.2 * columns) + 0.4 * disk


def shaken(shape, seed=0):
    return simulate.grid(shape) + simulate.coloured_noise(shape, 0.7, 14, seed=seed)


def pixels(shape, zoom=1):
    return (simulate.grid([round(zoom * side) for side in shape]) + 0.5) / zoom - 0.5
