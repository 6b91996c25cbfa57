"""HEIC and HEIF, through pillow-heif. libheif turns the picture upright itself."""

from pathlib import Path

import numpy as np

from torchtv._base.warnings import DataWarning, warn
from torchtv.io.codecs.series import choose
from torchtv.io.errors import CUT_OFF
from torchtv.io.extras import require
from torchtv.io.formats import opening
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import channels_first

# Of ITU-T H.273's codes for primaries and transfer curves, those that viewers take for sRGB.
_LIKE_SRGB = {"color_primaries": (1, 2, 5, 6), "transfer_characteristics": (1, 2, 6, 13)}


def decode(path: Path, limits: Limits, series: int | str | None = None) -> Pixels:
    heif = require("pillow_heif", "heic")
    _check_complete(path)
    with opening("heic"):
        file = heif.open_heif(path, convert_hdr_to_8bit=False)
    picture = file[choose(path, [""] * len(file), series, file.primary_index)]
    limits.check_shape(*picture.size)
    stored, info = np.asarray(picture), dict(picture.info)
    heif.set_orientation(info)
    codes = info.get("nclx_profile", {})
    if not info.get("icc_profile") and any(codes.get(k, 1) not in v for k, v in _LIKE_SRGB.items()):
        message = "has HDR or wide-gamut colours with no ICC profile; the result will look duller"
        warn(f"{path} {message}", DataWarning)
    axes = "YXS"[: stored.ndim]
    metadata = Metadata(
        "heic",
        stored.dtype,
        8 * stored.itemsize,
        axes,
        stored.shape,
        icc_profile=info.get("icc_profile") or None,
        exif=(info.get("exif") or b"").removeprefix(b"Exif\0\0") or None,
        xmp=info.get("xmp"),
        premultiplied=picture.premultiplied_alpha,
    )
    planes = channels_first(stored, axes)
    colour, alpha = (planes[:-1], planes[-1]) if picture.has_alpha else (planes, None)
    return Pixels(colour, alpha, metadata)


def _check_complete(path: Path) -> None:
    """libheif leaves the tiles blank that a cut file lacks. Each box of a file states its size."""
    start, length = 0, path.stat().st_size
    with path.open("rb") as file:
        while len(head := file.read(16)) >= 8:
            size = int.from_bytes(head[8:] if head.startswith(b"\0\0\0\1") else head[:4])
            if start + size > length and head[4:8] in (b"ftyp", b"meta", b"mdat"):
                raise ValueError(CUT_OFF)
            if not 8 <= size <= length - start:  # the last box, or a maker's own trailer
                return
            file.seek(start := start + size)
