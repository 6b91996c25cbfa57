"""PNG of every colour type and depth.

libpng decodes the pixels (Pillow would cut 16-bit colour to 8 bits). It does not expose the
other chunks, so they are read and spliced back here.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from torchtv.io.errors import CUT_OFF, leave_out
from torchtv.io.limits import Limits
from torchtv.io.metadata import Metadata, Pixels
from torchtv.io.pixels.axes import channels_first, channels_last
from torchtv.io.pixels.orientation import exif_orientation, turn_upright

SIGNATURE = b"\x89PNG\r\n\x1a\n"
Chunk = tuple[bytes, bytes]

_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt", b"pHYs")
_XMP_HEADER = b"XML:com.adobe.xmp\0\0\0\0\0"
_GREY = 0
_METRES_PER_INCH = 0.0254
_MAX_PROFILE_BYTES = 2**26


def decode(path: Path, limits: Limits) -> Pixels:
    content = path.read_bytes()
    width, height, depth, colour_type = struct.unpack_from(">IIBB", content, 16)
    limits.check_shape(height, width)
    chunks = list(_chunks(content))
    if any(kind == b"acTL" for kind, _ in chunks):
        leave_out(f"{path} is animated; only its first frame is read")

    # Without the ancillary chunks, libpng has no profile or text to complain of.
    essential = [chunk for chunk in chunks if chunk[0][:1].isupper() or chunk[0] == b"tRNS"]
    stored = imagecodecs.png_decode(_assemble(essential))
    if colour_type != _GREY:
        depth = max(depth, 8)
    elif depth < 8:
        stored //= 255 // (2**depth - 1)  # libpng has stretched the levels to 8 bits

    axes = "YXS"[: stored.ndim]
    planes = channels_first(stored, axes)
    colour, alpha = (planes[:-1], planes[-1]) if len(planes) in (2, 4) else (planes, None)
    metadata = Metadata("png", stored.dtype, depth, axes, stored.shape, **_describe(chunks))
    return turn_upright(Pixels(colour, alpha, metadata), exif_orientation(metadata.exif))


def encode(path: Path, pixels: Pixels) -> None:
    stored, depth = channels_last(pixels, "PNG"), pixels.metadata.bit_depth
    height, width = stored.shape[:2]
    header, *rest = _chunks(bytes(imagecodecs.png_encode(_pack(stored, depth), level=4)))
    # Packed rows are filtered byte by byte, like 8-bit grey: only the header differs.
    header = (b"IHDR", struct.pack(">IIB", width, height, depth) + header[1][9:])
    path.write_bytes(_assemble([header, *_ancillary_chunks(pixels.metadata), *rest]))


def _pack(stored: np.ndarray, depth: int) -> np.ndarray:
    if depth >= 8:
        return stored
    bits = np.unpackbits(stored[..., None], axis=-1)[..., -depth:]
    return np.packbits(bits.reshape(len(stored), -1), axis=-1)


def _chunks(content: bytes) -> Iterator[Chunk]:
    start, kind = len(SIGNATURE), b""
    while kind != b"IEND":
        end = start + 8 + int.from_bytes(content[start : start + 4], "big")
        if end + 4 > len(content):
            raise ValueError(CUT_OFF)
        kind, body = content[start + 4 : start + 8], content[start + 8 : end]
        if content[end : end + 4] == _checksum(kind, body):
            yield kind, body
        elif kind[:1].isupper():
            raise ValueError(f"the file is damaged: its {kind.decode('latin-1')} checksum is wrong")
        start = end + 4


def _checksum(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", zlib.crc32(body, zlib.crc32(kind)))


def _assemble(chunks: list[Chunk]) -> bytes:
    return SIGNATURE + b"".join(
        struct.pack(">I", len(body)) + kind + body + _checksum(kind, body) for kind, body in chunks
    )


def _describe(chunks: list[Chunk]) -> dict[str, Any]:
    kept: list[Chunk] = []
    fields: dict[str, Any] = {"native": {"chunks": kept}}
    for kind, body in chunks:
        if kind == b"iCCP":
            packed = body.partition(b"\0")[2][1:]
            fields["icc_profile"] = zlib.decompressobj().decompress(packed, _MAX_PROFILE_BYTES)
        elif kind == b"eXIf":
            fields["exif"] = body.removeprefix(b"Exif\0\0")
        elif kind == b"pHYs" and body[8:] == b"\1":
            x, y = struct.unpack_from(">II", body)
            fields["resolution"] = (y * _METRES_PER_INCH, x * _METRES_PER_INCH)
        elif kind == b"iTXt" and body.startswith(_XMP_HEADER):
            fields["xmp"] = body.removeprefix(_XMP_HEADER)
        elif kind in _KEPT:
            kept.append((kind, body))
    return fields


def _ancillary_chunks(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.icc_profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc_profile)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if metadata.xmp:
        yield b"iTXt", _XMP_HEADER + metadata.xmp
    if metadata.resolution:
        y, x = (min(round(dpi / _METRES_PER_INCH), 2**31 - 1) for dpi in metadata.resolution)
        yield b"pHYs", struct.pack(">IIB", x, y, 1)
    yield from metadata.native.get("chunks", ())
