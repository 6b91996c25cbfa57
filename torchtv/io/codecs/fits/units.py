"""A FITS file as its header-and-data units, each checked against the limits before it is read."""

import io
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from torchtv.io import streams
from torchtv.io.errors import CUT_OFF
from torchtv.io.extras import require
from torchtv.io.limits import Limits
from torchtv.io.pixels.levels import to_float

if TYPE_CHECKING:
    from astropy.io.fits import Header

BLOCK, _CARD = 2880, 80
_MOST_HEADER_BLOCKS = 3000


@dataclass(frozen=True)
class Unit:
    """One HDU as the file has it. `shape` is that of its image, and is empty if it has none."""

    name: str
    version: int
    shape: tuple[int, ...]
    text: bytes
    data: bytes

    @property
    def header(self) -> "Header":
        return require("astropy.io.fits", "astro").Header.fromstring(self.text)

    def with_header(self, header: "Header") -> "Unit":
        header.remove("CHECKSUM", ignore_missing=True)
        return replace(self, text=header.tostring().encode())


def read_units(path: Path, limits: Limits) -> list[Unit]:
    fits, total = require("astropy.io.fits", "astro"), 0
    units: list[Unit] = []
    with streams.opened(path) as file:
        while text := _header_text(file, is_first=not units):
            limits.check_pages(len(units) + 1)
            header = fits.Header.fromstring(text)
            if shape := _image_shape(header):
                limits.check_shape(*shape)
            size = _data_size(header)
            limits.check_file_bytes(total := total + len(text) + size)
            padding = -size % BLOCK  # which some writers leave out at the end
            data = streams.read_exactly(file, size) + file.read(padding).ljust(padding, b"\0")
            name = str(header.get("EXTNAME", "" if units else "PRIMARY")).upper()
            units.append(Unit(name, header.get("EXTVER", 1), shape, text, data))
    return units


def load(unit: Unit) -> tuple[np.ndarray, "Header", bool]:
    """An image's samples as they are stored, its header, and whether it is compressed in tiles."""
    fits = require("astropy.io.fits", "astro")
    first = b"" if unit.text.startswith(b"SIMPLE") else fits.PrimaryHDU().header.tostring().encode()
    content = io.BytesIO(b"".join([first, unit.text, unit.data]))
    with fits.open(content, do_not_scale_image_data=True) as file:
        header, stored = file[-1].header.copy(), file[-1].data
        is_tiled = isinstance(file[-1], fits.CompImageHDU)
    return stored.astype(stored.dtype.newbyteorder("=")), header, is_tiled


def packed(
    stored: np.ndarray,
    header: "Header",
    cards: dict[str, float],
    *,
    is_first: bool,
    is_tiled: bool,
    is_alone: bool,
) -> bytes:
    """Invert `load`. The `cards` scale the samples, and would make astropy scale them too."""
    fits = require("astropy.io.fits", "astro")
    if is_tiled:
        header.strip()  # of a primary HDU's keywords; with no quantising, GZIP loses nothing
        hdu = fits.CompImageHDU(stored, header, compression_type="GZIP_2", quantize_level=0)
    else:
        hdu = (fits.PrimaryHDU if is_first else fits.ImageHDU)(stored, header)
    hdu.header.update(cards)
    whole = fits.HDUList([hdu] if isinstance(hdu, fits.PrimaryHDU) else [fits.PrimaryHDU(), hdu])
    if not is_alone:
        whole[0].header.set("EXTEND", True, after=f"NAXIS{whole[0].header['NAXIS'] or ''}")
    whole.writeto(buffer := io.BytesIO(), output_verify="silentfix+ignore")
    return buffer.getvalue()[0 if is_first else len(whole[0].header.tostring()) :]


def calibration_of(header: "Header") -> tuple[float, float]:
    slope, intercept = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
    if slope == 0 or not math.isfinite(slope + intercept):
        raise ValueError(f"BSCALE of {slope:g} and BZERO of {intercept:g} give no values")
    return slope, intercept


def physical(stored: np.ndarray, header: "Header") -> np.ndarray:
    calibration = calibration_of(header)
    return stored if calibration == (1, 0) else to_float(stored, calibration=calibration)


def _header_text(file: IO[bytes], is_first: bool) -> bytes:
    blocks = [file.read(BLOCK)]
    if not is_first and not blocks[0].startswith(b"XTENSION"):
        return b""  # the standard allows other records after the last HDU
    while len(blocks[-1]) == BLOCK and len(blocks) < _MOST_HEADER_BLOCKS:
        if any(blocks[-1].startswith(b"END     ", at) for at in range(0, BLOCK, _CARD)):
            return b"".join(blocks)
        blocks.append(file.read(BLOCK))
    raise ValueError(CUT_OFF if len(blocks[-1]) < BLOCK else "the FITS header has no END")


def _sides(header: "Header", prefix: str = "") -> tuple[int, ...]:
    count = header[f"{prefix}NAXIS"]
    return tuple(int(header[f"{prefix}NAXIS{axis}"]) for axis in range(count, 0, -1))


def _image_shape(header: "Header") -> tuple[int, ...]:
    if header.get("ZIMAGE"):
        return _sides(header, "Z")
    is_image = header.get("XTENSION", "IMAGE") == "IMAGE" and all(_sides(header))
    return _sides(header) if is_image else ()


def _data_size(header: "Header") -> int:
    sides = _sides(header)[: -1 if header.get("GROUPS") else None]
    count = header.get("GCOUNT", 1) * (header.get("PCOUNT", 0) + math.prod(sides))
    if min(count, *sides, 0) < 0 or header["BITPIX"] not in (8, 16, 32, 64, -32, -64):
        raise ValueError("the FITS header is damaged: its BITPIX or NAXIS is impossible")
    return abs(header["BITPIX"]) // 8 * count if sides else 0
