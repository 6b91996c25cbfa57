"""From a camera's linear values to an sRGB picture."""

import torch
from torch import Tensor

from torchtv.io.metadata import Sensor

_SATURATED_SHARE = 0.01


def balance_gains(sensor: Sensor, like: Tensor) -> Tensor:
    """The white-balance factor of each sample of a ``(1, H, W)`` mosaic or ``(3, H, W)`` image."""
    factors = like.new_tensor(sensor.white_balance)
    if len(like) == 3:
        return factors[:, None, None]
    if sensor.pattern is None:
        return like.new_ones(1, 1, 1)
    tile = factors[torch.tensor([["RGB".index(c) for c in row] for row in sensor.pattern])]
    rows, columns = (torch.arange(n) % len(tile) for n in like.shape[-2:])
    return tile[rows][None, :, columns]


def develop(camera_rgb: Tensor, sensor: Sensor, exposure: float | None = None) -> Tensor:
    """Apply white balance, the camera's colour matrix, exposure and the sRGB curve.

    Args:
        camera_rgb: Demosaicked ``(3, H, W)`` sensor values, 0 at black and 1 at saturation;
            ``(1, H, W)`` from a monochrome sensor.
        sensor: The calibration, ``read(path).metadata.sensor``.
        exposure: Stops of brightening. By default, as many as saturate 1% of the pixels in the
            brightest channel, which is LibRaw's rule too.

    Returns:
        sRGB values in [0, 1], of the same shape.
    """
    # Clipping at the least saturation level keeps blown highlights white, not magenta.
    linear = (camera_rgb * balance_gains(sensor, camera_rgb)).clamp(max=sensor.saturation)
    if len(linear) == 3:
        linear = torch.einsum("ij,jhw->ihw", linear.new_tensor(sensor.colour_matrix), linear)
    white = _white_point(linear) if exposure is None else 2.0**-exposure
    linear = (linear / white).clamp(0, 1)
    curved = 1.055 * linear.clamp(min=0.0031308) ** (1 / 2.4) - 0.055
    return torch.where(linear < 0.0031308, 12.92 * linear, curved)


def _white_point(linear: Tensor) -> float:
    values = linear.detach().flatten(1)
    rank = max(1, round((1 - _SATURATED_SHARE) * values.shape[1]))
    return float(values.kthvalue(rank).values.max().clamp(2.0**-8, 1))
