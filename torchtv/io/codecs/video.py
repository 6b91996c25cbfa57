"""Video, through PyAV: whole as a stack, or one frame at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchtv.io.errors import CUT_OFF
from torchtv.io.extras import require
from torchtv.io.formats import FORMATS
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import channels_first

if TYPE_CHECKING:
    from av import VideoFrame
    from av.container import InputContainer


def decode(path: Path, limits: Limits) -> Pixels:
    count = count_frames(path, limits)
    pictures = frames(path, limits)
    first = next(pictures)
    limits.check_shape(count, *first.colour.shape[1:], channels=len(first.colour))
    planes = [first.colour, *(picture.colour for picture in pictures)]
    if len({plane.shape for plane in planes}) > 1:
        raise ValueError("the video's frames change in size; cut it where they do")
    own = first.metadata
    metadata = replace(own, axes=f"T{own.axes}", shape=(len(planes), *own.shape))
    return Pixels(np.stack(planes, 1), None, metadata)


def count_frames(path: Path, limits: Limits) -> int:
    """How many frames will be shown. A decoder stops quietly where a file is cut, so check that."""
    with _opened(path) as container, _decoding():
        stream, count, stored, end, is_cut = container.streams.video[0], 0, 0, 0.0, False
        for packet in container.demux():
            at = packet.dts if packet.pts is None else packet.pts
            if at is not None and packet.time_base:
                end = max(end, float((at + (packet.duration or 0)) * packet.time_base))
            if packet.stream is stream and packet.size:
                count, stored = count + (not packet.is_discard), stored + 1
                is_cut |= packet.is_corrupt
        period = 1 / float(stream.average_rate or stream.guessed_rate or 1)
        # A whole AVI may also lack frames that it counts, where the camera dropped some.
        lacks_frames = stored < stream.frames and end < (stream.frames - 0.5) * period
        ends_early = not stream.frames and end < (container.duration or 0) / 1e6 - 2 * period - 0.1
    if is_cut or lacks_frames or ends_early or not count:
        raise ValueError(CUT_OFF)
    limits.check_pages(count)
    return count


def frames(path: Path, limits: Limits) -> Iterator[Pixels]:
    """Each frame, upright, in grey or RGB of 8 or 16 bits."""
    with _opened(path) as container:
        stream = container.streams.video[0]
        limits.check_shape(stream.height, stream.width)
        decoded = container.decode(stream)
        while True:
            with _decoding():
                if (frame := next(decoded, None)) is None:
                    return
                stored = _upright(frame)
            axes = "YXS"[: stored.ndim]
            metadata = Metadata("video", stored.dtype, 8 * stored.itemsize, axes, stored.shape)
            yield Pixels(channels_first(stored, axes), None, metadata)


def _upright(frame: "VideoFrame") -> np.ndarray:
    parts = frame.format.components
    is_grey, is_deep = len(parts) == 1 and not frame.format.has_palette, parts[0].bits > 8
    format = (("rgb24", "rgb48le"), ("gray", "gray16le"))[is_grey][is_deep]
    return np.rot90(frame.to_ndarray(format=format), round(frame.rotation / 90)).copy()


@contextmanager
def _opened(path: Path) -> Iterator["InputContainer"]:
    av = require("av", "video")
    with path.open("rb") as file:  # FFmpeg would take a name with a colon for a protocol
        with _decoding():
            container = av.open(file, metadata_errors="replace")
        with container:
            if not container.streams.video:
                raise ValueError("the file holds no video, only sound or text")
            yield container


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except require("av", "video").FFmpegError as error:
        raise ValueError(
            f"this video file is damaged or cut off ({error.strerror}); "
            f"if other programs open it, {FORMATS['video'].advice}"
        ) from error
