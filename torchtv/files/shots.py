"""What `combine` makes of files and `io.Image`s: frames in turn, and the first one's metadata."""

import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torchtv import io
from torchtv._base.devices import moved
from torchtv.calls.arrays import Layout
from torchtv.calls.info import Info
from torchtv.calls.options import Options
from torchtv.files.policy import file_keywords
from torchtv.files.stack import Stack
from torchtv.frames.burst import Burst, frame_confidence
from torchtv.io import formats
from torchtv.io.codecs import video
from torchtv.io.codecs.development import balance_gains, develop
from torchtv.io.errors import reading
from torchtv.io.image import Image
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.metadata import channel_axis
from torchtv.io.origin import with_origin
from torchtv.io.pixels.levels import to_float
from torchtv.operators import Mosaic
from torchtv.typing import PathLike, Pattern

Solve = Callable[[Burst, Layout, Options], tuple[Tensor, Info]]


def are_files(frames: object) -> bool:
    first = frames[0] if isinstance(frames, list | tuple) and frames else frames
    return isinstance(first, Shots | Image | str | os.PathLike)


@dataclass(frozen=True)
class Shots:
    """Single pictures, which `read` gives anew each time."""

    read: Callable[[], Iterator[Image]]
    names: Sequence[str]

    @classmethod
    def of(
        cls, sources: object, limits: Limits = DEFAULT_LIMITS, choice: Mapping | None = None
    ) -> "Shots":
        """Of `io.Image`s or paths: pictures, stacks or videos. `choice` is for `io.read`."""
        if isinstance(sources, Shots):
            return sources
        listed: Sequence = sources if isinstance(sources, list | tuple) else [sources]
        if not all(isinstance(source, Image | str | os.PathLike) for source in listed):
            raise TypeError("frames must be all arrays, or else all io.Images or paths")
        read = partial(io.read, limits=limits, **choice or {})
        parts = [
            _of_image(lambda own=source: own, f"image {index}")  # type: ignore[misc]
            if isinstance(source, Image)
            else _of_file(Path(source), read, limits)
            for index, source in enumerate(listed)
        ]
        names = [name for part in parts for name in part.names]
        return cls(lambda: itertools.chain.from_iterable(part.read() for part in parts), names)

    def between(self, start: int | None, stop: int | None, step: int | None) -> "Shots":
        return Shots(
            lambda: itertools.islice(self.read(), start, stop, step), self.names[start:stop:step]
        )

    def to(self, device: str) -> "Shots":
        def read() -> Iterator[Image]:
            return (replace(image, data=moved(image.data, device)) for image in self.read())

        return replace(self, read=read)


def _of_file(path: Path, read: Callable[[PathLike], Image], limits: Limits) -> Shots:
    if path.is_dir():
        raise ValueError(f"{path} is a folder; give a sorted list of its files")
    with reading(path):
        if formats.detect(path, limits) == "video":
            names = [f"frame {k} of {path}" for k in range(video.count_frames(path, limits))]
            return Shots(partial(_video_frames, path, limits, len(names)), names)
    times = itertools.count()

    def read_again() -> Image:  # what there is to say of the file is said once
        with warnings.catch_warnings(action="ignore") if next(times) else nullcontext():
            return read(path)

    return _of_image(read_again, str(path))


def _video_frames(path: Path, limits: Limits, count: int) -> Iterator[Image]:
    with reading(path):
        for colour, _, metadata, _ in itertools.islice(video.frames(path, limits), count):
            data, count = torch.from_numpy(to_float(colour, metadata.bit_depth)), count - 1
            yield Image(data, None, with_origin(metadata, path, ["a video's other frames"]))
        if count:
            raise ValueError(f"the video is damaged: {count} of its frames cannot be decoded")


def _of_image(read: Callable[[], Image], name: str) -> Shots:
    if (image := read()).data.ndim == 3:
        return Shots(lambda: iter([read()]), [name])
    if min(image.metadata.size("T"), image.metadata.size("Z")) > 1:
        raise ValueError(f"{name} is a series of volumes, but combine takes frames of one picture")
    count = image.data.shape[1]
    return Shots(lambda: _slices(read()), [f"frame {k} of {name}" for k in range(count)])


def _slices(stack: Image) -> Iterator[Image]:
    whole = stack.metadata
    sizes = zip(whole.axes, whole.shape, strict=True)
    kept = {a: n for a, n in sizes if a in (channel_axis(whole.axes), "Y", "X")}
    metadata = replace(
        whole,
        axes="".join(kept),
        shape=tuple(kept.values()),
        spacing=whole.spacing and whole.spacing[-2:],
        native=whole.native | {"omitted": ("a stack's other frames",)},
    )
    for k in range(stack.data.shape[1]):
        weights = None if whole.inverse_variance is None else whole.inverse_variance[:, k]
        yield Image(
            stack.data[:, k],
            None if stack.alpha is None else stack.alpha[k],
            replace(metadata, inverse_variance=weights),
            None if stack.missing is None else stack.missing[:, k],
            source=stack.source or stack,
        )


def combined(
    shots: Shots, solve: Solve, options: Options, pattern: Pattern | None, linear: bool
) -> tuple[Image, Info]:
    """The result of `solve`, in the manner of the first picture."""
    if options.channel_axis is not None:
        raise ValueError("channel_axis is for arrays: an io.Image knows its own axes")
    if (first := next(shots.read(), None)) is None:
        raise ValueError("combine needs two frames or more, but there are none")
    shape, sensor = tuple(first.data.shape), first.metadata.sensor
    pattern = sensor.pattern if sensor else pattern or first.metadata.pattern
    if pattern is not None and shape[0] > 1:
        raise ValueError("frames with a pattern are mosaics, but these already have colours")
    trust = frame_confidence(options.confidence, len(shots.names), shape)
    # Once balanced, greys have no chrominance, as the regulariser expects.
    gains = balance_gains(sensor, first.data) if sensor else first.data.new_ones(())

    def read() -> Iterator[tuple[Tensor, Tensor | None]]:
        for index, (name, image) in enumerate(zip(shots.names, shots.read(), strict=True)):
            if (own := tuple(image.data.shape)) != shape:
                raise ValueError(
                    f"frames must have one size, but {name} is {_size(own)} and "
                    f"{shots.names[0]} is {_size(shape)}"
                )
            batch, confidence = Stack(image).measurements(None if trust is None else trust[index])
            values = batch[0].to(first.data) * gains
            if sensor and not linear:
                values = values.clamp(max=sensor.saturation)
            yield values, None if confidence is None else confidence.expand(batch.shape)[0]

    gain = float(gains.square().mean().sqrt())
    options = replace(
        options,
        regularizer=file_keywords(first.metadata, 2, vars(options))["regularizer"],
        init=options.init.data if isinstance(options.init, Image) else options.init,
        sigma=None if options.sigma is None else gain * torch.as_tensor(options.sigma),
    )
    mosaic = pattern if pattern is None or isinstance(pattern, Mosaic) else Mosaic(pattern)
    layout = Layout(2, 1, None, first.data.dtype, False)
    result, info = solve(Burst(read, shots.names, mosaic), layout, options)
    if sensor:
        result = result / balance_gains(sensor, result)
        result = result if linear else develop(result, sensor)
        levels = {"sigma": info.sigma, "misfit": info.misfit}
        info = replace(info, **{k: v / gain for k, v in levels.items() if v is not None})  # type: ignore[arg-type]
    # The other frames have filled the first one's gaps.
    metadata = replace(first.metadata, sensor=None, pattern=None)
    whole = replace(first, metadata=metadata, missing=None, source=first.source or first)
    zoom = info.settings["zoom"]
    return Stack(whole).result(
        result[None], f"combine frames={len(shots.names)} zoom={zoom:g}"
    ), info


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[2]} x {shape[1]} pixels" + f" of {shape[0]} channels" * (shape[0] > 1)
