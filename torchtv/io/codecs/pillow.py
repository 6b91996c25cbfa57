"""The 8-bit formats that Pillow decodes: JPEG, and also BMP, GIF and WebP."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import PIL.Image
from PIL import BmpImagePlugin, GifImagePlugin, ImageFile, JpegImagePlugin, WebPImagePlugin

from torchtv.io import streams
from torchtv.io.errors import leave_out
from torchtv.io.formats import detect
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import channels_first, check_picture
from torchtv.io.pixels.colour import cmyk_to_rgb
from torchtv.io.pixels.orientation import exif_orientation, turn_upright

_MAX_JPEG_SIDE = 65_500
_MP_ENTRIES = 0xB002

_PLUGINS: dict[str, Callable[[io.BytesIO], ImageFile.ImageFile]] = {
    "jpeg": JpegImagePlugin.jpeg_factory,
    "bmp": BmpImagePlugin.BmpImageFile,
    "gif": GifImagePlugin.GifImageFile,
    "webp": WebPImagePlugin.WebPImageFile,
}


def open_header(content: bytes, format: str, limits: Limits) -> ImageFile.ImageFile:
    """Parse a header and check its size.

    The plugin is called directly, since `PIL.Image.open` applies a process-wide limit of its own.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about mangled EXIF, which is carried along as it is
        picture = _PLUGINS[format](io.BytesIO(content))
    limits.check_shape(picture.height, picture.width)
    return picture


def decode(path: Path, limits: Limits) -> Pixels:
    format = str(detect(path, limits))
    source = open_header(path.read_bytes(), format, limits)
    if format == "jpeg":
        _note_attachments(path, source)
    elif getattr(source, "is_animated", False):
        leave_out(f"{path} is animated; only its first frame is read")
    mode = "L" if source.mode in ("1", "L") else "CMYK" if source.mode == "CMYK" else "RGB"
    mode += "A" if source.has_transparency_data else ""
    stored = np.asarray(source if source.mode == mode else source.convert(mode))

    axes = "YXS"[: stored.ndim]
    planes, profile = channels_first(stored, axes), source.info.get("icc_profile")
    if mode == "CMYK":
        planes, profile = cmyk_to_rgb(planes, profile), None
    x, y = source.info.get("dpi", (0, 0))
    metadata = Metadata(
        format,
        stored.dtype,
        8,
        axes,
        (*stored.shape[:2], len(planes))[: stored.ndim],
        icc_profile=profile,
        exif=source.info.get("exif", b"").removeprefix(b"Exif\0\0") or None,
        xmp=source.info.get("xmp"),
        resolution=(float(y), float(x)) if x > 0 and y > 0 else None,
    )
    colour, alpha = (planes[:-1], planes[-1]) if mode.endswith("A") else (planes, None)
    return turn_upright(Pixels(colour, alpha, metadata), exif_orientation(metadata.exif))


def _note_attachments(path: Path, source: ImageFile.ImageFile) -> None:
    """Cameras append things to a JPEG file. Previews, and maps of gain or depth, are no loss."""
    entries = getattr(source, "mpinfo", {}).get(_MP_ENTRIES, ())
    if any(entry["Attribute"]["MPType"].startswith("Multi-Frame") for entry in entries):
        leave_out(f"{path} holds several views; only the first is read")
    if re.search(rb"(MotionPhoto|MicroVideo)(=[\"']|>)1", source.info.get("xmp", b"")):
        leave_out(f"{path} is a motion photo; its video is not read")


def encode(path: Path, pixels: Pixels) -> None:
    if pixels.alpha is not None and (pixels.alpha < 255).any():
        raise ValueError("JPEG cannot hold this image's transparency; write PNG or TIFF instead")
    if max(pixels.colour.shape) > _MAX_JPEG_SIDE:
        raise ValueError(f"JPEG holds {_MAX_JPEG_SIDE} pixels a side; write PNG or TIFF instead")
    metadata = pixels.metadata
    options = {
        "icc_profile": metadata.icc_profile,
        "exif": metadata.exif and b"Exif\0\0" + metadata.exif,
        "xmp": metadata.xmp,
        "dpi": metadata.resolution and metadata.resolution[::-1],
    }
    given = {name: value for name, value in options.items() if value}
    check_picture(pixels.colour.shape, "JPEG")
    bands = [PIL.Image.fromarray(plane) for plane in pixels.colour]  # which copies none
    picture = PIL.Image.merge("L" if len(bands) == 1 else "RGB", bands)
    with streams.created(path) as file:
        picture.save(file, "JPEG", quality=95, subsampling="4:4:4", **given)
