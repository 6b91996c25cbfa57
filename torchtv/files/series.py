"""What a stack's slices and frames have in common."""

import numpy as np
import torch
from torch import Tensor

from torchtv.io.image import Image

_SCANS = ("nifti", "dicom")
_LEAST_BACKGROUND = 0.02  # of the samples
_CLIFF = 0.1  # the rim's values, over the subject's


def is_time_lapse(image: Image) -> bool:
    """A scan's fourth axis may hold echoes or diffusion weightings, which are not alike."""
    return image.metadata.size("T") > 1 and image.metadata.format not in _SCANS


def typical_frame(batch: Tensor) -> int:
    """The index of the image whose contrast is the median of those that have any."""
    rows = batch.flatten(1)
    contrasts = rows[:, :: rows.shape[1] // 2**14 | 1].std(1, correction=0).nan_to_num(0)
    return int(contrasts.argsort()[(len(rows) + int((contrasts == 0).sum()) - 1) // 2])


def stripped_background(image: Image) -> Tensor | None:
    """Where a scan was set to 0 around its subject: solid zeros that reach the frame's edge."""
    if image.metadata.format not in _SCANS:
        return None
    zeros = (image.data == 0).all(0).numpy(force=True)
    if not _LEAST_BACKGROUND < zeros.mean() < 1:
        return None
    from scipy import ndimage  # slow to load

    # A noisy background has zeros too, but they fill no block.
    block = np.ones((*[1] * (zeros.ndim - 2), 5, 5), bool)
    labels = ndimage.label(zeros)[0]
    solid = labels * ndimage.binary_erosion(zeros, block, border_value=1)
    outer = np.unique(np.concatenate([solid[..., [0, -1]].ravel(), solid[..., [0, -1], :].ravel()]))
    background = np.isin(labels, outer[outer > 0])
    # Stripping leaves a cliff, where a background that was only rounded to 0 fades into it.
    values = image.data.abs().amax(0).numpy(force=True)
    rim = ndimage.binary_dilation(background) & ~zeros
    if not rim.any() or np.median(values[rim]) < _CLIFF * np.median(values[~zeros]):
        return None
    return torch.from_numpy(background).to(image.data.device).expand(image.data.shape)
