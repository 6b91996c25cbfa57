"""Telling formats apart: by content when reading, by suffix when writing."""

import os
import re
import stat
from pathlib import Path

from torchtv.io.limits import DEFAULT_LIMITS, Limits

WRITTEN_FORMATS = {
    ".png": "png",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".npy": "npy",
}
PICTURE_DEPTHS = {"png": (8, 16), "jpeg": (8,)}  # the formats of one picture, in unsigned integers
# Only a folder's listing goes by name, to pass over sidecars and notes.
IMAGE_NAME = re.compile(
    r"\.(png|tiff?|btf|jpe?g|jfif|npy|bmp|gif|webp|3fr|arw|cr[23w]|dcr|dng|erf|iiq|kdc|mef|mos|mrw"
    r"|nef|nrw|orf|pef|ra[fw]|rw[2l]|sr[2fw])$",
    re.IGNORECASE,
)

_SIGNATURES = {
    "png": (b"\x89PNG\r\n\x1a\n",),
    "jpeg": (b"\xff\xd8\xff",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "zip": (b"PK\x03\x04",),
    "gif": (b"GIF87a", b"GIF89a"),
}


def detect(path: Path, limits: Limits = DEFAULT_LIMITS) -> str | None:
    """Check a file's size, and name its format by its first bytes. Raw formats have no name."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("not a file" + (", but a folder" if path.is_dir() else ""))
    limits.check_file_bytes(status.st_size)
    with path.open("rb") as file:
        return detect_content(file.read(16))


def detect_content(head: bytes) -> str | None:
    """Name the format of a file that starts with these bytes."""
    if head[:4] == b"RIFF" and head[8:12] == b"WEBP":
        return "webp"
    if head[:2] == b"BM" and head[15:16] == b"\0":
        return "bmp"
    return next((name for name, starts in _SIGNATURES.items() if head.startswith(starts)), None)


def is_zarr_store(path: Path) -> bool:
    """Whether this is a folder that holds a Zarr array or group."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))


def is_zarr(path: Path) -> bool:
    """Whether this is a Zarr store, or a name for one."""
    return path.suffix.lower() == ".zarr" or is_zarr_store(path)


def format_for(path: str | os.PathLike[str]) -> str:
    """The format that a file of this name is written in."""
    try:
        return WRITTEN_FORMATS[Path(path).suffix.lower()]
    except KeyError:
        raise ValueError(
            f"{os.fspath(path)}: cannot tell the format to write; "
            f"end the name in one of {', '.join(WRITTEN_FORMATS)}"
        ) from None
