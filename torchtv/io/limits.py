"""Bounds on what a file may ask of the reader, checked before any pixel is decoded."""

import math
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from torchtv.io.errors import SPLIT

_LEAST_SAMPLE_BYTES = 5  # as it is stored, and as a float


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
UNLIMITED = Limits(2**63, 2**63, 2**63)


class InMemory(Limits):
    """Limits for an image that is loaded whole, and so must also fit in memory."""

    def check_shape(self, *sizes: int, channels: int = 1) -> None:
        super().check_shape(*sizes, channels=channels)
        check_memory(_LEAST_SAMPLE_BYTES * math.prod(sizes) * channels)


def check_memory(count: int) -> None:
    """Refuse to unpack what needs this many bytes, if the process can never have them."""
    if count > (room := _memory()):
        raise ValueError(
            f"it needs at least {count / 1e9:.1f} GB of memory to be read, and there are "
            f"{room / 1e9:.1f} GB; {SPLIT}"
        )


def _memory() -> float:
    """The least of the machine's memory, its container's, and what is left under `ulimit -v`."""
    if sys.platform == "win32":
        return math.inf  # there an allocation that is too large fails at once
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    bounds = [page * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            bounds.append(int(Path("/sys/fs/cgroup", name).read_text()))
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with suppress(OSError):
            bounds.append(cap - page * int(Path("/proc/self/statm").read_text().split()[0]))
    return min(bounds)
