"""Frames that are read one at a time, as often as is needed, so that none need be kept."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchtv._base.tensors import all_finite, as_tensor
from torchtv.models.starts import fill_holes, interpolate_mosaic
from torchtv.operators import Mosaic
from torchtv.operators.base import check_broadcast

_MOST_NAMES = 20


class Frame(NamedTuple):
    """A `(C, h, w)` picture with no gaps, and the `(1, h, w)` weight of each pixel's square."""

    picture: Tensor
    weights: Tensor

    @property
    def grey(self) -> "Frame":
        return Frame(self.picture.mean(0, keepdim=True), self.weights)


@dataclass(frozen=True)
class Burst:
    """Frames of one size.

    Attributes:
        read: Gives each frame's `(C, h, w)` values, NaN where missing, and its confidence or None.
        names: What messages call each frame.
        sensor: The filters, if the frames are mosaics.
    """

    read: Callable[[], Iterator[tuple[Tensor, Tensor | None]]]
    names: Sequence[str]
    sensor: Mosaic | None = None

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Frame]:
        return (self._frame(*parts) for parts in zip(self.names, self.read(), strict=True))

    def aligned(self, transforms: Tensor) -> Iterator[tuple[int, Frame, Tensor]]:
        """The frames whose transforms are not NaN, each with its index and its transform."""
        is_kept = transforms.flatten(1).isfinite().all(1).tolist()
        for index, parts in enumerate(zip(self.names, self.read(), strict=True)):
            if is_kept[index]:
                yield index, self._frame(*parts), transforms[index]

    @cached_property
    def first(self) -> Frame:
        return Frame(*(part.detach() for part in next(iter(self))))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.first.picture.shape[1:])

    @cached_property
    def seen(self) -> Tensor:
        """1 at the values of a picture that were measured, and 0 at those made from a mosaic."""
        picture = self.first.picture
        return picture.new_ones(1, 1, 1) if self.sensor is None else self.sensor.filters(picture)

    def in_grey(self) -> "Burst":
        def read() -> Iterator[tuple[Tensor, Tensor]]:
            return ((frame.grey.picture, frame.weights.sqrt()) for frame in self)

        return replace(self, read=read, sensor=None)

    def _frame(self, name: str, parts: tuple[Tensor, Tensor | None]) -> Frame:
        values, confidence = parts
        weights = torch.ones_like(values[:1])
        if confidence is not None:
            weights = weights * confidence.to(values).expand(values.shape).amin(0).square()
        if not all_finite(values) or not weights.all():
            weights = weights * ~values.isnan().any(0)
            if (values.isinf() & (weights > 0)).any():
                raise ValueError(f"{name} contains infinity; if those samples are missing, use NaN")
            values = fill_holes(values[None], (weights > 0)[None])[0]
        if self.sensor is not None:
            values = interpolate_mosaic(values[None], self.sensor)[0]
        return Frame(values, weights)


def frame_confidence(confidence: object, count: int, shape: Sequence[int]) -> Tensor | None:
    """A number, one for each frame or a map, as a view of the shape `(count, *shape)`."""
    if confidence is None:
        return None
    tensor = as_tensor(confidence, "confidence")
    if tensor.shape == (count,):
        tensor = tensor.reshape(-1, *[1] * len(shape))
    check_broadcast("confidence of shape", tensor.shape, (count, *shape))
    if not (tensor.isfinite() & (tensor >= 0)).all():
        raise ValueError("the confidence of frames must be finite and at least 0")
    return tensor.expand(count, *shape)


def numbered(count: int) -> list[str]:
    return [f"frame {index}" for index in range(count)]


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more} more" * (more > 0)
