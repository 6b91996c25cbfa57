"""What a stack's slices and frames have in common."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchtv.calls.batches import EachImage
from torchtv.calls.info import Info
from torchtv.io.image import Image
from torchtv.io.metadata import Metadata

Keywords = dict[str, object]

_BY_IMAGE = ("sigma", "gain", "mu", "offset", "bounds", "regularizer")
_SCANS = ("nifti", "dicom")
_ALIKE = 1.3  # the greatest contrast over the least
_SAMPLES = 2**14
_LEAST_BACKGROUND = 0.02  # of the samples
_CLIFF = 0.1  # the rim's values, over the subject's


def shared_choice(
    metadata: Metadata, batch: Tensor, keywords: Keywords, on_frame: Callable[[int, Keywords], Info]
) -> Keywords:
    """The automatic choice for a typical frame of a time-lapse, so that it does not flicker.

    `batch` may be a Dask array. `on_frame(index, keywords)` runs the task on one of its images.
    """
    weight, given = keywords.get("weight", "auto"), (keywords.get(name) for name in _BY_IMAGE)
    by_frame = any(type(v) in (list, EachImage) or getattr(v, "ndim", 0) for v in given)
    is_open = isinstance(weight, str) and weight == "auto" and not by_frame
    if not is_open or metadata.size("T") == 1 or len(batch) == 1:
        return {}
    contrasts = _contrasts(batch)
    # A scan's fourth axis may hold echoes or diffusion weightings, which are not alike.
    if metadata.format in _SCANS and contrasts.max() > _ALIKE * contrasts.min():
        return {}
    index = int(contrasts.argsort()[(len(batch) + int((contrasts == 0).sum()) - 1) // 2])

    def own(value: object) -> object:
        array = cast(Tensor, value)
        has_frames = getattr(value, "ndim", 0) == batch.ndim and len(array) == len(batch)
        return array[index : index + 1] if has_frames else value

    unsolved = {"tol": 0, "max_iter": 0, "progress": False, "callback": None}
    info = on_frame(index, {name: own(value) for name, value in keywords.items()} | unsolved)
    if info.rule is None:
        return {}
    offset = {name: info.settings[name] for name in info.settings.keys() & {"offset"}}
    return {"weight": info.rule, "strength": 1, **offset}


def _contrasts(batch: Tensor) -> Tensor:
    """Each image's standard deviation, on a coarser grid."""
    size = batch.shape[2:]
    step = int((math.prod(size) / _SAMPLES) ** (1 / len(size))) | 1
    few = batch[(slice(None),) * 2 + (slice(None, None, step),) * len(size)]
    few = few if isinstance(few, Tensor) else torch.from_numpy(np.array(few))
    return few.nan_to_num(0).flatten(1).std(1, correction=0)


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
