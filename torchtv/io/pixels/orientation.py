"""The eight orientations that EXIF and TIFF define."""

import re
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from torchtv.io.metadata import Metadata, Pixels

if TYPE_CHECKING:
    from PIL.Image import Exif

ORIENTATION_TAG = 274
Array = TypeVar("Array", bound=Any)

# The axes to reverse, after a transposition for orientations 5 to 8.
_FLIPS = {2: (-1,), 3: (-2, -1), 4: (-2,), 6: (-1,), 7: (-2, -1), 8: (-2,)}
TRANSPOSED = (5, 6, 7, 8)


def upright(array: Array, orientation: int) -> Array:
    """Turn the last two axes of an array or tensor from ``orientation`` to upright."""
    turned = array.swapaxes(-2, -1) if orientation in TRANSPOSED else array
    if orientation in _FLIPS:
        axes = _FLIPS[orientation]
        turned = np.flip(turned, axes) if isinstance(turned, np.ndarray) else turned.flip(axes)
    return turned


def parse_exif(block: bytes | None) -> "Exif":
    """The tags of an EXIF block. Editors often mangle it, which must not cost the picture."""
    from PIL.Image import Exif  # a task on arrays must not load Pillow

    tags = Exif()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            tags.load(block or b"")
        except Exception:
            return Exif()
    return tags


def exif_orientation(block: bytes | None) -> int:
    """The orientation that an EXIF block states, or 1."""
    orientation = parse_exif(block).get(ORIENTATION_TAG)
    return int(orientation) if orientation and orientation in range(1, 9) else 1


def turn_upright(pixels: Pixels, orientation: int) -> Pixels:
    """Turn the samples, and restate the metadata so that no viewer turns them again."""
    if orientation not in range(2, 9):
        return pixels
    colour, alpha, metadata, mask = pixels
    metadata = replace(metadata, native=metadata.native | {"orientation": orientation})
    if metadata.exif:
        metadata = replace(metadata, exif=_without_orientation(metadata.exif))
    if metadata.xmp:
        xmp = re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", metadata.xmp)
        metadata = replace(metadata, xmp=xmp)
    if orientation in TRANSPOSED:
        metadata = _transposed(metadata)
    alpha = None if alpha is None else upright(alpha, orientation)
    mask = None if mask is None else upright(mask, orientation)
    return Pixels(upright(colour, orientation), alpha, metadata, mask)


def is_upside_down(source: Metadata, format: str) -> bool:
    """Whether a picture of this format shows the source's last row at its top.

    FITS is shown with its first row at the bottom, unless ROWORDER says otherwise. TIFF serves
    for bare arrays too, so it is turned only if the card asks for it.
    """
    order = source.native.get("row_order")
    if format == "tiff":
        return order == "BOTTOM-UP"
    return order not in (None, "TOP-DOWN") and format in ("png", "jpeg", "bmp", "gif", "webp")


def _without_orientation(exif: bytes) -> bytes:
    """Set the orientation to 1 in place: re-encoding would break makers' private offsets."""
    order = "<" if exif.startswith(b"II") else ">"
    entry = np.array([ORIENTATION_TAG, 3], f"{order}u2").tobytes()
    entry += np.array(1, f"{order}u4").tobytes()
    start = exif.find(entry)
    if start < 0:
        tags = parse_exif(exif)
        tags[ORIENTATION_TAG] = 1
        return tags.tobytes().removeprefix(b"Exif\0\0")
    start += len(entry)
    return exif[:start] + np.array(1, f"{order}u2").tobytes() + exif[start + 2 :]


def _transposed(metadata: Metadata) -> Metadata:
    swapped = {"Y": metadata.size("X"), "X": metadata.size("Y")}
    resolution, spacing = metadata.resolution, metadata.spacing
    return replace(
        metadata,
        shape=tuple(swapped.get(a, n) for a, n in zip(metadata.axes, metadata.shape, strict=True)),
        resolution=resolution and (resolution[1], resolution[0]),
        spacing=spacing and (*spacing[:-2], spacing[-1], spacing[-2]),
    )
