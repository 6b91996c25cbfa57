"""Bounds on what a file may ask of the reader, checked before any pixel is decoded."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """The largest file that will be read.

    Attributes:
        pixels: Height times width times slices. Every four channels count as one pixel.
        pages: Pages of a TIFF file.
        file_bytes: Size on disk.
    """

    pixels: int = 1_000_000_000
    pages: int = 100_000
    file_bytes: int = 32_000_000_000

    def check_shape(self, *sizes: int, channels: int = 1) -> None:
        """Refuse an image of these spatial sizes if it is empty or too large."""
        if min(*sizes, channels) < 1:
            raise ValueError(f"the image is empty: its size is {' x '.join(map(str, sizes))}")
        self._check("pixels", math.prod(sizes) * math.ceil(channels / 4), "pixels")

    def check_pages(self, count: int) -> None:
        """Refuse a file of this many pages if they are too many."""
        self._check("pages", count, "pages")

    def check_file_bytes(self, count: int) -> None:
        """Refuse a file of this size if it is empty or too large."""
        if count == 0:
            raise ValueError("the file is empty")
        self._check("file_bytes", count, "bytes")

    def _check(self, name: str, count: int, unit: str) -> None:
        limit = getattr(self, name)
        if count > limit:
            raise ValueError(
                f"{count:,} {unit} is past the limit of {limit:,}; if that is intended, raise "
                f"--max-{name.replace('_', '-')}, or Limits({name}=...) in Python"
            )


DEFAULT_LIMITS = Limits()
