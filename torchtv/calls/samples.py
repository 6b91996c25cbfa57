"""From the user's samples to a `(B, C, *positions.shape[:-1])` tensor, and back to an image."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtv._base.devices import moved
from torchtv._base.tensors import as_tensor
from torchtv.calls.arrays import Layout, take_values
from torchtv.calls.job import Job
from torchtv.operators.samplers.sampling import as_positions
from torchtv.typing import Array, ArrayLike


@dataclass(frozen=True)
class SampleLayout(Layout):
    """How the user held the samples.

    Attributes:
        axes: How many axes count the samples.
        only_batch: Whether the one axis before those was the batch, and not the channels.
    """

    axes: int
    only_batch: bool

    def give(self, batch: Tensor) -> Array:
        return Layout.give(replace(self, mask=None), batch)  # the mask marks samples, not pixels

    def give_map(self, batch: Tensor, name: str = "") -> Array:
        if name != "confidence":
            return super().give_map(batch.transpose(0, 1) if self.only_batch else batch)
        samples = batch[:, 0] if self.only_batch else batch[(0,) * (2 - self.leading)]
        if self.channel_axis is not None:
            samples = samples.movedim(self.leading - 1, self.channel_axis)
        return samples.numpy(force=True) if self.is_numpy else samples

    def take_map(self, value: object, name: str) -> Any:
        if value is None or isinstance(value, int | float):
            return value
        tensor = as_tensor(value, name)
        if name == "confidence":  # it follows the samples, where other maps follow the result
            return self.arranged(tensor) if tensor.ndim >= self.axes else tensor
        return (
            tensor[:, None]
            if self.only_batch and tensor.ndim == 3
            else super().take_map(tensor, name)
        )

    def arranged(self, samples: Tensor) -> Tensor:
        """Values for each sample, with the axes of the models."""
        if samples.ndim == self.leading + self.axes:
            if self.channel_axis is not None:
                samples = samples.movedim(self.channel_axis, self.leading - 1)
            elif self.only_batch:
                samples = samples[:, None]
        return samples[(None,) * (self.axes + 2 - samples.ndim)]


def take_samples(
    values: ArrayLike,
    positions: ArrayLike,
    per_image: bool = False,
    channel_axis: int | None = None,
) -> tuple[Tensor, Tensor, SampleLayout]:
    """The values as a batch, the positions, and how to give images back."""
    if np.ma.is_masked(positions):
        raise ValueError("positions has masked values; leave those samples out")
    tensor, dtype = take_values(values, "values", allow_nan=True)
    positions, is_numpy = as_positions(positions, per_image), not isinstance(values, Tensor)
    counts = positions.shape[per_image:-1]
    leading = tensor.ndim - len(counts)
    channels_last = leading > per_image and tensor.shape[leading - 1 : -1] == counts
    if channel_axis is None and tensor.shape[leading:] != counts and channels_last and is_numpy:
        channel_axis = -1
    elif channel_axis is not None:
        axis = channel_axis + tensor.ndim * (channel_axis < 0)
        if leading <= per_image or not (0 <= axis < leading or axis == tensor.ndim - 1):
            raise ValueError(f"channel_axis={channel_axis} is no channel axis of the values")
        channel_axis = axis if axis < leading else -1
    only_batch = per_image and leading == 1
    layout = SampleLayout(2, leading, channel_axis, dtype, is_numpy, len(counts), only_batch)
    batch = layout.arranged(tensor) if per_image <= leading <= 2 else None
    if batch is None or batch.shape[2:] != counts or (per_image and len(batch) != len(positions)):
        hint = "; if the channels come last, pass channel_axis=-1" if channels_last else ""
        hint += "; with per_image, the first axis of both is the batch" * per_image
        raise ValueError(
            f"values {tuple(tensor.shape)} and positions {tuple(positions.shape)} must count the "
            f"same samples: values needs the last axes {tuple(counts)}, after a batch and channels "
            f"if any{hint}"
        )
    if 0 in batch.shape[1:]:
        raise ValueError(f"values {tuple(tensor.shape)} and positions hold no sample")
    if not counts:
        batch, positions = batch[..., None], positions[..., None, :]
    if isinstance(values, np.ma.MaskedArray):
        mask = layout.arranged(as_tensor(np.ma.getmaskarray(values), "values"))
        layout = replace(layout, mask=mask.reshape(batch.shape))
    positions = positions.to(torch.promote_types(positions.dtype, torch.float32))
    return batch.contiguous(), moved(positions, batch.device), layout


def with_scattered_noise(job: Job, positions: Tensor) -> Job:
    """The prepared job, told to measure its noise on the known samples at `(B or 1, ..., 2)`."""

    def estimate() -> Tensor:
        from torchtv.noise.scattered import estimate_scattered_sigma  # scipy is slow to load

        known = None if job.known is None else job.known.flatten(2)
        return estimate_scattered_sigma(job.data.flatten(2), positions.flatten(1, -2), known)

    return replace(job, estimate_sigma=estimate)
