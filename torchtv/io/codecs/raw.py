"""Camera raw files, unpacked by LibRaw."""

import os
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rawpy
from numpy.typing import NDArray

from torchtv.io.formats import FORMATS
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata, Pixels, Sensor
from torchtv.io.pixels.orientation import upright

# The EXIF orientation for each of LibRaw's flip codes.
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)
_SRGB_TO_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
)
_COMPLAINT = re.compile(rb".*: (Unexpected end of file|data corrupted at \d+)\r?\n")
_SUPPORTED = ", ".join(format.title for format in FORMATS.values() if format.decoder)
_stderr_lock = threading.Lock()


def decode(path: Path, limits: Limits) -> Pixels:
    with rawpy.RawPy() as raw, path.open("rb") as file:
        with _complaints_raised():
            try:
                raw.open_buffer(file)
            except rawpy.LibRawError:
                raise ValueError(
                    f"not in a supported format ({_SUPPORTED}), or else cut off"
                ) from None
            limits.check_shape(raw.sizes.raw_height, raw.sizes.raw_width)
            raw.unpack()
        if abs(raw.sizes.pixel_aspect - 1) > 0.01:
            warnings.warn(f"{path} has oblong pixels, which are not stretched", stacklevel=2)
        return _calibrate(raw)


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """LibRaw tells of damaged data only on the C standard error, and then carries on."""
    with _stderr_lock, tempfile.TemporaryFile() as log:
        stderr = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
            log.seek(0)
            output = log.read()
            os.write(2, _COMPLAINT.sub(b"", output))  # whatever other threads said meanwhile
    if complaint := _COMPLAINT.search(output):
        raise ValueError(f"the file is damaged or cut off ({complaint[1].decode()})")


def _calibrate(raw: rawpy.RawPy) -> Pixels:
    letters = raw.color_desc.decode()
    if raw.num_colors != 1 and (raw.num_colors != 3 or not letters.startswith("RGB")):
        raise ValueError(f"the sensor has {letters} filters; only RGB sensors are supported")
    orientation = _ORIENTATIONS[raw.sizes.flip % 8]
    blacks = np.array(raw.black_level_per_channel, np.float32)
    pattern = None
    if raw.raw_type == rawpy.RawType.Stack:
        stored = np.moveaxis(raw.raw_image_visible[..., : raw.num_colors], -1, 0)
        black = blacks[: raw.num_colors, None, None]
    elif raw.num_colors == 1:
        stored, black = raw.raw_image_visible[None], blacks[0]
    else:
        filters = _filters(raw)
        stored, black = raw.raw_image_visible[None], blacks[filters]
        period = len(np.asarray(raw.raw_pattern))
        tile = upright(filters, orientation)[:period, :period]
        pattern = tuple("".join(letters[index] for index in row) for row in tile)

    # One scale for all filters, or the two greens would differ by their black levels.
    black_level, white_level = float(blacks.max()), float(raw.white_level)
    values = upright((stored - black) / (white_level - black_level), orientation)
    # Many sensors saturate a little below their stated white level; LibRaw allows a quarter.
    saturation = min(float(values.max()), 1.0) if values.max() > 0.75 else 1.0
    sensor = Sensor(pattern, black_level, white_level, saturation, _balance(raw), _matrix(raw))
    metadata = Metadata("raw", np.dtype(np.uint16), 16, "CYX", values.shape, sensor=sensor)
    return Pixels(values, None, metadata)


def _filters(raw: rawpy.RawPy) -> NDArray[np.uint8]:
    """The filter of each visible pixel.

    rawpy's own map starts in the margins, where LibRaw reads past its X-Trans table.
    """
    period, (height, width) = len(np.asarray(raw.raw_pattern)), raw.raw_image_visible.shape
    top, left = raw.sizes.top_margin, raw.sizes.left_margin
    tile = [[raw.raw_color(top + y, left + x) for x in range(period)] for y in range(period)]
    return np.array(tile, np.uint8)[np.arange(height) % period][:, np.arange(width) % period]


def _balance(raw: rawpy.RawPy) -> tuple[float, ...]:
    """The white balance as shot, or else for daylight."""
    for factors in (raw.camera_whitebalance[:3], raw.daylight_whitebalance[:3]):
        if min(factors) > 0:
            return tuple(factor / min(factors) for factor in factors)
    return (1.0, 1.0, 1.0)


def _matrix(raw: rawpy.RawPy) -> np.ndarray:
    """From LibRaw's table of cameras, or else from the file itself, as in a DNG."""
    xyz_to_camera, embedded = raw.rgb_xyz_matrix[:3], raw.color_matrix[:, :3]
    if not xyz_to_camera.any():
        return embedded.astype(np.float64) if embedded.any() else np.eye(3)
    srgb_to_camera = xyz_to_camera @ _SRGB_TO_XYZ
    # Rows that sum to 1 leave balanced greys grey.
    return np.linalg.inv(srgb_to_camera / srgb_to_camera.sum(axis=1, keepdims=True))
