"""Siemens's mosaics, which hold a volume's slices side by side in one square picture."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from torchtv.io.extras import require

if TYPE_CHECKING:
    from pydicom import Dataset

GROUPS = (0x0019, 0x0029)
"""The private groups without which no reader can take a mosaic apart."""


def is_mosaic(dataset: "Dataset") -> bool:
    return "MOSAIC" in (dataset.get("ImageType") or ())


def places(dataset: "Dataset") -> np.ndarray | None:
    """The position of each slice's first pixel; None if this is no mosaic, or has lost its tags."""
    if not is_mosaic(dataset):
        return None
    with warnings.catch_warnings(action="ignore"):  # nibabel calls all of this package experimental
        wrappers = require("nibabel.nicom.dicomwrappers", "medical")
    volume = wrappers.wrapper_from_data(dataset)
    if not volume.is_mosaic or volume.image_position is None:
        return None
    side = _side(volume.n_mosaic)
    if dataset.Rows % side or dataset.Columns % side:
        return None
    steps = volume.voxel_sizes[2] * np.arange(volume.n_mosaic)
    return volume.image_position + np.outer(steps, volume.slice_normal)


def split(picture: np.ndarray, count: int) -> np.ndarray:
    """``(1, rows, columns)`` as its slices."""
    side, (rows, columns) = _side(count), picture.shape[1:]
    tiles = picture.reshape(side, rows // side, side, columns // side).swapaxes(1, 2)
    return tiles.reshape(-1, *tiles.shape[2:])[:count]


def join(slices: np.ndarray) -> np.ndarray:
    """Invert `split`."""
    side, (count, rows, columns) = _side(len(slices)), slices.shape
    tiles = np.pad(slices, ((0, side**2 - count), (0, 0), (0, 0)))
    return tiles.reshape(side, side, rows, columns).swapaxes(1, 2).reshape(1, -1, side * columns)


def _side(count: int) -> int:
    return math.ceil(math.sqrt(count))
