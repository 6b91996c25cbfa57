"""A map of each sample's noise, from a file beside the image."""

import numpy as np


def inverse_variance(values: np.ndarray, is_inverse: bool, shape: tuple[int, ...]) -> np.ndarray:
    """For data of this shape, from its variances or their inverses; 0 where they are unusable."""
    if values.shape not in (shape, (1, *shape[1:]), (1, *shape[-2:])):
        raise ValueError(f"the map has shape {values.shape}, but the image has {shape}")
    usable = np.isfinite(values) & (values > 0)
    if not usable.any():
        raise ValueError("the map of weights or variances has no positive value")
    return np.broadcast_to(np.where(usable, values, 1) ** (1 if is_inverse else -1) * usable, shape)
