"""An image's data as a task's batch, and the task's result as an image."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchtv._base.tensors import as_tensor
from torchtv.io.image import Image
from torchtv.io.metadata import Metadata
from torchtv.io.pixels.axes import as_batch, batch_keywords
from torchtv.io.pixels.nodata import mark_voids, without_voids

R = TypeVar("R")


@dataclass(frozen=True)
class Stack:
    """An image's data as a task's batch: of pictures, or with ``ndim=3`` of volumes."""

    image: Image
    ndim: int = 2

    def __post_init__(self) -> None:
        if self.ndim == 3 and self.image.data.ndim == 3:
            raise ValueError("ndim=3 (--ndim 3) needs a stack, but this file holds one picture")
        if self.ndim not in (2, 3):
            raise ValueError(f"ndim must be 2 or 3 for an io.Image, not {self.ndim!r}")

    @property
    def options(self) -> dict[str, object]:
        """The task's keywords that describe the batch."""
        return batch_keywords(self.image.metadata, self.ndim)

    def split(self, data: Tensor) -> Tensor:
        """``(C, [D,] H, W)`` to ``(B, C, H, W)``, or to ``(B, C, Z, H, W)``."""
        return as_batch(data, self.image.metadata, self.ndim)

    def join(self, batch: Tensor) -> Tensor:
        """Invert `split`, for a result of any height, width and number of channels."""
        stack = batch.transpose(0, 1).flatten(1, -3)
        return stack if self.image.data.ndim == 4 else stack[:, 0]

    def solve(self, task: Callable[..., R]) -> R:
        """Run a task on the batch, with no confidence in the samples that the file lacks."""
        batch, confidence = self.measurements()
        own = {} if confidence is None else {"confidence": confidence}
        return task(batch, **self.options, **own)

    def with_voids(self, batch: Tensor) -> Tensor:
        """`join` a result of `solve`, with no data, or the flagged values, in the voids."""
        if self._voids is None and self.image.metadata.nodata is None:
            return self.join(batch)
        voids, values = self._voids_of(batch), batch.numpy(force=True)
        blank = False if voids is None else voids.numpy(force=True)
        marked = mark_voids(values, blank, self.image.metadata)
        same = torch.as_tensor(marked == values, device=batch.device)
        result = batch.where(same, torch.as_tensor(marked, device=batch.device))
        if voids is not None and self.image.metadata.native.get("keeps_flagged"):
            own = interpolate(self.split(self.image.data), batch.shape[2:], mode="nearest-exact")
            result = own.to(result).where(voids, result)
        return self.join(result)

    def measurements(self, confidence: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """The batch, and each sample's confidence: 0 in voids, else as given or by its variance."""
        batch, weights = self.split(self.image.data), self.image.metadata.inverse_variance
        if confidence is None and weights is not None:
            # Over a typical pixel's, so that sigma and the weight keep their meaning.
            relative = np.sqrt(weights / np.median(weights[weights > 0])).astype(np.float32)
            confidence = self.split(torch.from_numpy(relative)).to(batch.device)
        if self.image.alpha is not None and self.image.metadata.premultiplied:
            opacity = self.split(self.image.alpha[None]).to(batch)
            batch = batch / opacity.where(opacity > 0, 1)
        if (unseen := unseen_samples(self.image)) is None:
            return batch, confidence
        batch, known = without_voids(batch, self.split(unseen))
        return batch, known if confidence is None else confidence.to(known).where(known > 0, 0)

    def take_map(self, value: object, name: str) -> Tensor:
        """A value for all, for each of the batch, or for each sample as the data is held."""
        tensor, shape = as_tensor(value, name), self.image.data.shape
        if len(shape) == 3 or not 3 <= tensor.ndim <= 4:
            return tensor
        if tensor.shape[-3] not in (1, shape[1]):
            raise ValueError(f"{name} has {tensor.shape[-3]} slices, but the image has {shape[1]}")
        return self.split(tensor.expand(*tensor.shape[:-3] or [1], shape[1], *tensor.shape[-2:]))

    def give_map(self, batch: Tensor) -> Tensor:
        """Invert `take_map`."""
        count, _, *depth = self.split(self.image.data).shape[:-2]
        return self.join(batch.expand(count, -1, *depth, -1, -1))

    def result(self, batch: Tensor, history: str, is_difference: bool = False) -> Image:
        """The image that a task's result makes, which `io.write` stores as the source was.

        Transparent pixels keep the colours that they hide.
        """
        image, data, voids = self.image, self.with_voids(batch), self._voids_of(batch)
        earlier = None if image.source is None else image.metadata.history
        done = f"{earlier}; {history}" if earlier else history
        metadata = replace(_zoomed(image.metadata, data.shape), inverse_variance=None, history=done)
        alpha = image.alpha
        if alpha is not None and alpha.shape != data.shape[1:]:
            slices = alpha.reshape(-1, 1, *alpha.shape[-2:])
            alpha = interpolate(slices, data.shape[-2:], mode="bilinear").reshape(data.shape[1:])
        if alpha is not None and image.metadata.premultiplied:
            data = data * alpha.to(data)
        elif (hidden := transparent(image)) is not None and data.shape == image.data.shape:
            data = data.where(~hidden, 0 if is_difference else image.data.to(data))
        missing = None if voids is None else self.join(voids.expand(batch.shape))
        source = replace(image.source or image, jpeg=None)
        source = source if missing is not None else replace(source, missing=None)
        return Image(data, alpha, metadata, missing, source=source, is_difference=is_difference)

    def _voids_of(self, batch: Tensor) -> Tensor | None:
        if self._voids is None:
            return None
        return interpolate(self._voids.float(), batch.shape[2:], mode="nearest-exact").bool()

    @cached_property
    def _voids(self) -> Tensor | None:
        missing = self.image.missing
        return None if missing is None else self.split(missing).to(self.image.data.device)


def transparent(image: Image) -> Tensor | None:
    """Where nothing shows. Some programs leave a whole unused alpha channel at 0."""
    if image.alpha is None or image.alpha.all() or not image.alpha.any():
        return None
    return (image.alpha == 0).to(image.data.device).expand(image.data.shape)


def unseen_samples(image: Image) -> Tensor | None:
    """The samples that must sway no others: missing or transparent."""
    hidden = transparent(image)
    if image.missing is None:
        return hidden
    missing = image.missing.to(image.data.device)
    return missing if hidden is None else missing | hidden


def _zoomed(metadata: Metadata, shape: torch.Size) -> Metadata:
    """With the sizes that a further task reads. The writer restates the rest from the source."""
    factors = (1.0, metadata.size("Y") / shape[-2], metadata.size("X") / shape[-1])
    if factors == (1, 1, 1):
        return metadata
    sizes = dict(zip(metadata.axes, metadata.shape, strict=True)) | {"Y": shape[-2], "X": shape[-1]}
    steps, pitch = metadata.spacing, metadata.resolution
    return replace(
        metadata,
        shape=tuple(sizes[axis] for axis in metadata.axes),
        spacing=steps and tuple(s * f for s, f in zip(steps, factors[-len(steps) :], strict=True)),
        resolution=pitch and (pitch[0] / factors[1], pitch[1] / factors[2]),
    )
