"""Bursts of one scene, made with scipy alone, so that they share no code with `combine`."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage


class Burst(NamedTuple):
    """`(F, C, h, w)` frames, the `(C, H, W)` scene that the first one shows, and the motion."""

    frames: np.ndarray
    scene: np.ndarray
    transforms: np.ndarray


def burst(
    ground: np.ndarray,
    side: int,
    seed: int,
    *,
    count: int = 12,
    zoom: int = 2,
    noise: float = 0.01,
    lens: float = 0.0,
    intruders: bool = True,
) -> Burst:
    """Frames of the middle of a `(C, ·, ·)` picture, which turn by 3°, scale by 3% and shift.

    Each pixel is the mean of `zoom`² of the scene's, after a Gaussian blur of `lens` of those. With
    `intruders`, every other frame hides 4% of the scene behind another part of the picture.
    """
    rng, fine = np.random.default_rng(seed), zoom * side
    corner = (np.array(ground.shape[1:]) - fine) // 2
    centre, transforms, frames = np.full(2, (side - 1) / 2), [], []
    splines = [ndimage.spline_filter(ndimage.gaussian_filter(plane, lens)) for plane in ground]
    for index in range(count):
        turn, scale, *shift = rng.uniform(-1, 1, 4) * (np.radians(3), 0.03, 3, 3) * (index > 0)
        cos, sin = (1 + scale) * np.cos(turn), (1 + scale) * np.sin(turn)
        linear = np.array([[cos, -sin], [sin, cos]])
        offset = centre - linear @ centre + shift
        transforms.append(np.vstack([np.c_[linear, offset], [0, 0, 1]]))
        half = np.full(2, (zoom - 1) / 2)
        start = corner + zoom * offset + half - linear @ half
        view = np.stack(
            [
                ndimage.affine_transform(
                    plane, linear, start, (fine, fine), mode="mirror", prefilter=False
                )
                for plane in splines
            ]
        )
        frame = view.reshape(-1, side, zoom, side, zoom).mean((2, 4))
        if intruders and index % 2:
            size = side // 5
            top, left = rng.integers(0, side - size, 2)
            row, column = rng.integers(0, min(ground.shape[1:]) - size, 2)
            patch = ground[:, row : row + size, column : column + size]
            frame[:, top : top + size, left : left + size] = patch
        frames.append(frame + noise * rng.standard_normal(frame.shape))
    scene = ground[:, corner[0] : corner[0] + fine, corner[1] : corner[1] + fine]
    return Burst(np.stack(frames).astype("f4"), scene.astype("f4"), np.stack(transforms))
